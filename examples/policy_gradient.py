"""Teach distilgpt2 to write positive reviews by policy gradients, without collapsing to a single review.

A continuation is rewarded if a sentiment classifier finds it positive, and the original model finds it fluent. The
score is the share of continuations of unseen openings that earn a reward and repeat no earlier one. Both models are
downloaded from the Hugging Face Hub.
"""

import argparse
import copy
import math

import torch
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer

import torch_enz as te

POLICY = "distilbert/distilgpt2"
JUDGE = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
SUBJECTS = ["movie", "film", "book", "show", "story", "music", "acting", "ending", "food", "hotel", "game", "album"]
OPENINGS = [
    f"{article} {subject} {verb}" for subject in SUBJECTS for article in ("The", "This") for verb in ("was", "is")
]
TRAINING, TEST = OPENINGS[:32], OPENINGS[32::2]
OPENING_TOKENS = 3
NEW_TOKENS = 4
GROUP = 6  # continuations of one opening; their mean reward is the baseline
FLUENT = -6  # the least log-probability per token under the original model; its own samples have about −4


def last_logits(model, tokens, positions):
    states = model.transformer(tokens, use_cache=False).last_hidden_state
    return model.lm_head(states[:, -positions:].contiguous())


def logits_of(model, tokens):
    """Those from which the new tokens were drawn."""
    return last_logits(model, tokens[:, :-1], NEW_TOKENS)


def log_probability(logits, tokens):
    """The mean over each sequence's new tokens."""
    return logits.log_softmax(-1, torch.float32).gather(-1, tokens[:, OPENING_TOKENS:, None]).mean((1, 2))


class Task:
    def __init__(self, args):
        self.args = args
        self.dtype = torch.bfloat16 if args.bfloat16 else torch.float32
        self.tokenizer = AutoTokenizer.from_pretrained(POLICY)
        self.original = AutoModelForCausalLM.from_pretrained(POLICY).to(self.dtype).requires_grad_(False)
        self.judge_tokenizer = AutoTokenizer.from_pretrained(JUDGE)
        self.judge = AutoModelForSequenceClassification.from_pretrained(JUDGE).to(self.dtype)

    def sample(self, policy, openings, repeats):
        tokens = self.tokenizer(openings, return_tensors="pt").input_ids.repeat_interleave(repeats, 0)
        for _ in range(NEW_TOKENS):
            cumulative = last_logits(policy, tokens, 1)[:, 0].softmax(-1, torch.float32).cumsum(-1)
            drawn = torch.searchsorted(cumulative, torch.rand(len(tokens), 1) * cumulative[:, -1:])
            tokens = torch.cat([tokens, drawn], 1)
        return tokens

    def reward(self, tokens):
        texts = self.judge_tokenizer(self.tokenizer.batch_decode(tokens), padding=True, return_tensors="pt")
        positive = self.judge(texts.input_ids, texts.attention_mask).logits.argmax(-1) == 1
        return (positive & (log_probability(logits_of(self.original, tokens), tokens) > FLUENT)).float()

    def train(self, make_term):
        torch.manual_seed(self.args.seed)
        policy = copy.deepcopy(self.original)
        trained = policy.transformer.h[-2:].float().requires_grad_()
        optimizer = torch.optim.Adam(trained.parameters(), 5e-4, fused=True)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, self.args.steps)
        term = make_term(optimizer)
        for _ in range(self.args.steps):
            with torch.autocast("cpu", enabled=self.args.bfloat16):
                with torch.no_grad():
                    tokens = self.sample(policy, [TRAINING[i] for i in torch.randperm(len(TRAINING))[:4]], GROUP)
                    rewards = self.reward(tokens).view(-1, GROUP)
                logits = logits_of(policy, tokens)
            advantages = (rewards - rewards.mean(1, keepdim=True)).flatten()
            optimizer.zero_grad()
            (-(advantages * log_probability(logits, tokens)).mean() + term(logits)).backward()
            optimizer.step()
            schedule.step()
        return policy.to(self.dtype)

    @torch.no_grad()
    def report(self, name, policy):
        tokens = self.sample(policy, TEST, self.args.samples)
        rewards = self.reward(tokens)
        count = te.enz(logits_of(policy, tokens), dim=-1, logits=True).mean()
        score = len(tokens[rewards > 0].unique(dim=0)) / len(tokens)
        print(f"{name}: ENZ {count:.1f}, rewarded {rewards.mean():.1%}, rewarded and new {score:.1%}")
        print("   ", *map(repr, self.tokenizer.batch_decode(tokens[:3])), flush=True)


def entropy_bonus(coefficient):
    return lambda optimizer: lambda logits: -coefficient * te.entropy(logits, dim=-1, logits=True, base=math.e).mean()


def at_least(count, steps):
    return lambda optimizer: te.TargetPenalty(count, steps, logits=True, bound="lower", optimizer=optimizer)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--counts", nargs="*", type=float, default=[5, 20], help="the least effective number of tokens")
parser.add_argument("--bonuses", nargs="*", type=float, default=[0, 0.01, 0.02, 0.03, 0.1])
parser.add_argument("--steps", type=int, default=150)
parser.add_argument("--samples", type=int, default=64, help="for each unseen opening")
parser.add_argument("--bfloat16", action="store_true", help="faster on a processor that has it")
parser.add_argument("--seed", type=int, default=0)

if __name__ == "__main__":
    args = parser.parse_args()
    task = Task(args)
    terms = {f"entropy bonus {bonus:g}": entropy_bonus(bonus) for bonus in args.bonuses}
    terms |= {f"TargetPenalty, at least {count:g}": at_least(count, args.steps) for count in args.counts}
    for name, make_term in terms.items():
        task.report(name, task.train(make_term))
