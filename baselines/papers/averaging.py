"""Ways in which Bhatnagar and Kowshik may have averaged the cost of their setting 2, which they do not state."""

from typing import Any

from admission_envs.models.smmpp import SMMPPAdmission


def averaged(settings: dict[str, Any], figures: dict[str, float]) -> dict[str, float]:
    """The cost of one run of SMMPPAdmission under each way, from its cost per packet offered and its metrics."""
    model = SMMPPAdmission.checked(settings)
    cost, dropped, offered = figures["cost"], figures["drop_rate"], model.system().mean_offered
    return {
        "period": cost * offered,
        "time": cost * offered / model.period,
        "admitted": cost / (1 - dropped),
        # The paper charges "the queue length as seen by" a packet, which may leave out the packet's own batch.
        "mean-queue": (1 - dropped) * figures["mean_queue"] + dropped * model.rejection_cost,
    }
