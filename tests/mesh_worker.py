"""Call the library inside sharded programs on two devices, and print the log-likelihoods."""

import json

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

import twistjax as tj

if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 2)
    model, flow = tj.models.local_level(), tj.datasets.nile()[:10]
    mesh, split = jax.make_mesh((2,), ("devices",)), PartitionSpec("devices")
    keys = jax.device_put(jax.random.split(jax.random.key(0), 2), NamedSharding(mesh, split))
    method = tj.Tilt(several_modes=False)

    def estimate(key):
        return tj.estimate(key, model, flow, method=method).log_likelihood

    def run(key):
        return tj.particle_filter(key, model, flow, n_particles=100_000).log_likelihood

    def sweep(key):
        points = {"step_variance": jnp.full(3, model.params["step_variance"])}
        return tj.sweep(key, model, flow, points, mesh=mesh, method=method).log_likelihood

    def mapped(f):
        each = jax.shard_map(lambda k: f(k[0])[None], mesh=mesh, in_specs=split, out_specs=split)
        return jax.jit(each)(keys)

    results = [mapped(run), mapped(estimate), jax.jit(jax.vmap(estimate))(keys)]
    with jax.set_mesh(mesh):
        results.append(jax.jit(sweep)(jax.random.key(0)))
    print(json.dumps([jax.device_get(values).tolist() for values in results]))
