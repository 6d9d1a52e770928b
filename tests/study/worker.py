"""One process of a test's study: worker.py DIRECTORY OUTPUT DEVICES [PORT PROCESS]."""

import functools
import sys

import jax
import numpy as np
from jaxlib import _jax

import jaxmisspec as jm


def join(port, process):
    # The collectives would otherwise listen on the address of the host's name.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(process), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )


def main(directory, output, devices, *cluster):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        join(*cluster)

    def run(seed):
        truth, start = {"gamma": 0.9, "alpha": 3.0}, {"gamma": 0.8, "alpha": 2.8}
        options = {
            "steps": 500,
            "replications": 47,
            "chunk_size": 1 if cluster else 5,
            "directory": directory,
        }
        return jm.monte_carlo(jm.models.ar1(), truth, start, key=jax.random.key(seed), **options)

    study = run(0)
    np.save(output, [study.estimates["alpha"], study.estimates["gamma"]])
    for seed in (1, jax.process_index()) if cluster else ():
        try:
            run(seed)
        except (ValueError, RuntimeError) as error:
            print(error)


if __name__ == "__main__":
    main(*sys.argv[1:])
