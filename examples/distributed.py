"""The inverse game on several processes: torchrun --standalone --nproc_per_node 2 distributed.py"""

import torch
from common import arguments, panels, save
from inverse_game import EquilibriumModel, observations, report, train
from torch import distributed
from torch.nn.parallel import DistributedDataParallel
from torch.utils.tensorboard import SummaryWriter

import torchfspa as fspa


def main() -> None:
    options = arguments("distributed", __doc__)
    distributed.init_process_group("gloo")
    rank, ranks = distributed.get_rank(), distributed.get_world_size()
    torch.manual_seed(0)
    shard = tuple(tensor[rank::ranks] for tensor in observations(64, seed=1))
    # A solve makes no collective call, so the ranks may take different numbers of iterations.
    with (
        SummaryWriter(options.out / f"rank{rank}") as writer,
        fspa.TensorBoardLogger(writer) as logger,
    ):
        model = EquilibriumModel(warm_start=True, callbacks=[logger])
        losses = train(
            DistributedDataParallel(model),
            shard,
            5 if options.short else 1200,
            2e-2,
            writer,
            "shard",
        )
        if rank == 0:
            report(f"FSPA layer on {ranks} processes", model)
            figure, (axis,) = panels(1)
            axis.semilogy(losses)
            axis.set(xlabel="step", ylabel="training loss on rank 0")
            save(figure, options.out / "distributed.png")
    distributed.barrier()
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
