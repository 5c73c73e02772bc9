"""`Sparsifier.calibrate` on the sentence encoder all-MiniLM-L6-v2, beside SparseGPT, Wanda and magnitude pruning.

The model is downloaded from the Hugging Face Hub, and the sentences come from Python's own reference manual.
"""

import copy
import random
import re
from functools import partial
from pydoc_data.topics import topics

import torch
from common import MINILM, header, row, run, timed
from torch import nn

import torch_enz as te

SENTENCES, BATCH, BLOCK = 256, 32, 128
SETTINGS = {"50%": (0.5, "unstructured"), "70%": (0.7, "unstructured"), "2:4": (0.5, "2:4")}


def load(seed, count=SENTENCES):
    """The model, the batches to calibrate on, and other batches to test on."""
    from transformers import AutoModel, AutoTokenizer

    text = " ".join(" ".join(topics.values()).split())
    sentences = sorted({one for one in re.split(r"(?<=\.) ", text) if re.fullmatch(r"[A-Z][^=*|>]{50,220}\.", one)})
    random.Random(seed).shuffle(sentences)
    tokenize = partial(AutoTokenizer.from_pretrained(MINILM), padding=True, return_tensors="pt")
    parts = (sorted(part, key=len) for part in (sentences[:count], sentences[count : 2 * count]))
    batches = [[dict(tokenize(part[i : i + BATCH])) for i in range(0, count, BATCH)] for part in parts]
    return AutoModel.from_pretrained(MINILM, add_pooling_layer=False).eval(), *batches


@torch.no_grad()
def embeddings(model, batches):
    return torch.cat([(model(**batch)[0] * batch["attention_mask"][..., None]).sum(1) for batch in batches])


def lowest(scores, sparsity, pattern, per_row=False):
    rows = scores.reshape(-1, 4) if pattern == "2:4" else scores if per_row else scores.reshape(1, -1)
    return (rows <= rows.kthvalue(round(sparsity * rows.shape[1]), keepdim=True).values).view(scores.shape)


def magnitude(weight, gram, sparsity, pattern):
    weight.masked_fill_(lowest(weight.abs(), sparsity, pattern), 0)


def wanda(weight, gram, sparsity, pattern):
    """Sun, Liu, Bair and Kolter, 2024: |w| times the norm of its input, compared within each row."""
    weight.masked_fill_(lowest(weight.abs() * gram.diag().sqrt(), sparsity, pattern, per_row=True), 0)


def sparsegpt(weight, gram, sparsity, pattern, damping):
    """Frantar and Alistarh, 2023: prune column by column, and pass each error on to the columns to its right."""
    gram = gram + damping * gram.diag().mean() * torch.eye(len(gram))
    factor = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(gram)), upper=True)
    stride = 4 if pattern == "2:4" else BLOCK
    for start in range(0, len(gram), BLOCK):
        block, own = weight[:, start : start + BLOCK].T.contiguous(), factor[start : start + BLOCK, start:]
        errors = torch.zeros_like(block)
        for i in range(len(block)):
            if i % stride == 0:
                pruned = lowest(block[i : i + stride].T.abs() / own.diag()[i : i + stride], sparsity, pattern)
            errors[i] = block[i] * pruned[:, i % stride] / own[i, i]
            block[i + 1 :].addr_(own[i, i + 1 : len(block)], errors[i], alpha=-1)
            block[i].masked_fill_(pruned[:, i % stride], 0)
        weight[:, start : start + BLOCK] = block.T
        weight[:, start + BLOCK :] -= errors.T @ own[:, len(block) :]


@torch.no_grad()
def block_by_block(method, model, batches, sparsity, pattern):
    """As those papers do: one pass gathers a block's inputs, and a second gives its pruned outputs."""
    states = [model.embeddings(batch["input_ids"]) for batch in batches]
    tokens = [batch["attention_mask"].bool() for batch in batches]
    for block in model.encoder.layer:
        grams = {layer: 0 for layer in block.modules() if isinstance(layer, nn.Linear)}
        for state, kept in zip(states, tokens):

            def gather(layer, args, grams=grams, kept=kept):
                grams[layer] += (rows := args[0][kept]).T @ rows

            hooks = [layer.register_forward_pre_hook(gather) for layer in grams]
            block(state, kept[:, None, None])
            for hook in hooks:
                hook.remove()
        for layer, gram in grams.items():
            method(layer.weight, gram, sparsity, pattern)
        states = [block(state, kept[:, None, None]) for state, kept in zip(states, tokens)]


def ours(model, batches, sparsity, pattern):
    te.Sparsifier(model, sparsity, 1, pattern=pattern, include=nn.Linear).calibrate(batches, progress=False)


METHODS = {
    "`calibrate`": ours,
    "SparseGPT, damping 0.01": partial(block_by_block, partial(sparsegpt, damping=0.01)),
    "SparseGPT, damping 0.1": partial(block_by_block, partial(sparsegpt, damping=0.1)),
    "Wanda": partial(block_by_block, wanda),
    "Magnitude": partial(block_by_block, magnitude),
}


def compare(args):
    dense, batches, others = load(args.seed, BATCH if args.quick else SENTENCES)
    if args.quick:
        del dense.encoder.layer[1:]
    expected = embeddings(dense, others)
    header("Cosine, and seconds", *SETTINGS)
    for name, method in METHODS.items():
        cells = []
        for setting in SETTINGS.values():
            model = copy.deepcopy(dense)
            seconds = timed(partial(method, model, batches, *setting))[1]
            cells.append(f"{torch.cosine_similarity(embeddings(model, others), expected).mean():.3f}, {seconds:.0f} s")
        row(name, *cells)


if __name__ == "__main__":
    run(__doc__, {"minilm": compare}, lambda parser: parser.add_argument("--seed", type=int, default=1))
