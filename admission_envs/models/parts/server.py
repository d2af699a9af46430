"""A single server whose service times need not be exponential."""

from admission_envs.modelling import Sampler, Streams, kernel, sample


@kernel
def serve(service: Sampler, streams: Streams, stream: int, queue: int, left: float, work: float) -> tuple[int, float]:
    """The queue after the server has had time for `work` mean services, and what is left of the present one.

    `left` is 0 when no service has begun, so two paths that both run empty are the same from there on.
    """
    while queue > 0:
        if left == 0:
            left = sample(service, streams, stream)
        if left > work:
            return queue, left - work
        queue, work, left = queue - 1, work - left, 0.0
    return 0, 0.0
