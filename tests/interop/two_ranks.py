"""One rank of test_callbacks.py, under torchrun: python -m tests.interop.two_ranks transformers|lightning FOLDER."""

import sys

import torch.distributed as dist

import torch_enz as te
from tests.interop.test_callbacks import fit, gpt2_trainer, zeros
from tests.training.models import flat, weights
from tests.training.two_ranks import assert_same_on_both_ranks

if __name__ == "__main__":
    if sys.argv[1] == "transformers":
        (trainer := gpt2_trainer(sys.argv[2], bf16=True, ddp_backend="gloo")).train()
        model = trainer.model
    else:

        def with_own_data(module):
            module.on_before_batch_transfer = lambda batch, _: batch + dist.get_rank()
            return module

        options = {"strategy": "ddp", "devices": 2, "precision": "bf16-mixed", "use_distributed_sampler": False}
        model = fit(sys.argv[2], [te.interop.lightning.SparsifierCallback(0.5)], wrap=with_own_data, **options)[0]
    assert zeros(model) == 0.5 and dist.get_world_size() == 2
    assert_same_on_both_ranks(flat(weights(model)))
    print("the ranks agree", flush=True)
    dist.barrier()
    dist.destroy_process_group()
