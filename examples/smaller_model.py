"""From a language model's name to a smaller one, in a folder that `from_pretrained` reads. Nothing is trained."""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_enz as te

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="distilbert/distilgpt2", help="a name on the Hugging Face Hub, or a folder")
parser.add_argument("--text", type=Path, help="text like that which the model will see (default: Python's manual)")
parser.add_argument("--batches", type=int, default=16, help="of 512 tokens each")
parser.add_argument("--out", type=Path, default="smaller-model")
args = parser.parse_args()

model = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32)
tokenizer = AutoTokenizer.from_pretrained(args.model)
text = args.text.read_text("utf-8") if args.text else " ".join(" ".join(topics.values()).split())
tokens = tokenizer(text, return_tensors="pt", verbose=False).input_ids[0].unfold(0, 128, 128)
held_out, *batches = tokens[torch.randperm(len(tokens))].split(4)[: args.batches + 1]


def describe(name, model):
    print(
        f"{name}: {model.num_parameters():,} parameters, perplexity {model(held_out, labels=held_out).loss.exp():.1f}"
    )


describe("before", model)
sparsifier = te.Sparsifier(model, 0.5, 1, pattern="channel", include="*.mlp", example_inputs=held_out[:1, :8])
sparsifier.calibrate(batches)
sparsifier.compact().save_pretrained(args.out)
tokenizer.save_pretrained(args.out)
describe("after", AutoModelForCausalLM.from_pretrained(args.out))
