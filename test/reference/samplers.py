"""Writes test/fixtures/samplers/diffusers.json: what diffusers' schedulers make of a closed-form denoiser.

`build_scheduler` gives other reference scripts the diffusers scheduler for one of our sampler names.
"""

import inspect
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import diffusers
import torch
from diffusers.utils.torch_utils import randn_tensor

ROOT = Path(__file__).parents[2]
FIXTURE = ROOT / "test" / "fixtures" / "samplers" / "diffusers.json"
SEEDS = [7, 8]
SHAPE = (3, 2, 3)
Config = dict[str, Any]

SCHEDULERS: dict[str, tuple[str, Config]] = {
    "ddim": ("DDIMScheduler", {}),
    "ddpm": ("DDPMScheduler", {}),
    "plms": ("PNDMScheduler", {"skip_prk_steps": True}),
    "euler": ("EulerDiscreteScheduler", {}),
    "dpm-solver-1": ("DPMSolverSinglestepScheduler", {"solver_order": 1}),
    "dpm-solver-2": ("DPMSolverSinglestepScheduler", {"solver_order": 2}),
    "dpm-solver-3": ("DPMSolverSinglestepScheduler", {"solver_order": 3}),
    "dpm++2m": ("DPMSolverMultistepScheduler", {"solver_order": 2, "algorithm_type": "dpmsolver++"}),
    "dpm++3m": ("DPMSolverMultistepScheduler", {"solver_order": 3, "algorithm_type": "dpmsolver++"}),
    "unipc": ("UniPCMultistepScheduler", {}),
}
# These get cases of their own, on Stable Diffusion's betas, since some of their classes default to those.
LATENT_SCHEDULERS: dict[str, tuple[str, Config]] = {
    "euler-a": ("EulerAncestralDiscreteScheduler", {}),
    "heun": ("HeunDiscreteScheduler", {}),
    "lms": ("LMSDiscreteScheduler", {}),
    "deis": ("DEISMultistepScheduler", {}),
    "dpm++2m-sde": ("DPMSolverMultistepScheduler", {"solver_order": 2, "algorithm_type": "sde-dpmsolver++"}),
    "lcm": ("LCMScheduler", {}),
    "tcd": ("TCDScheduler", {}),
}
CURVES = ["use_karras_sigmas", "use_exponential_sigmas", "use_beta_sigmas", "use_lu_lambdas"]
DPM = [name for name in SCHEDULERS if name.startswith("dpm")]
STABLE_DIFFUSION = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear", "steps_offset": 1}
PUBLISHED: list[Config] = [
    {"_class_name": "DDPMScheduler", "clip_sample": True, "trained_betas": None, "variance_type": "fixed_large"},
    {
        "_class_name": "PNDMScheduler",
        **STABLE_DIFFUSION,
        "set_alpha_to_one": False,
        "skip_prk_steps": True,
        "clip_sample": False,
    },
    {"_class_name": "EulerDiscreteScheduler", **STABLE_DIFFUSION, "timestep_spacing": "trailing", "sigma_max": None},
]


def build_scheduler(sampler: str | None, config: Config, steps: int) -> diffusers.SchedulerMixin:
    """The scheduler that `sampler` stands for (the config's own for None), ready to run `steps` steps."""
    class_name, overrides = (SCHEDULERS | LATENT_SCHEDULERS)[sampler] if sampler else (config["_class_name"], {})
    scheduler = getattr(diffusers, class_name).from_config(config, **overrides)
    scheduler.set_timesteps(steps)
    if hasattr(scheduler, "set_begin_index"):
        # Otherwise a first timestep that repeats, as Karras timesteps can, makes diffusers skip a level.
        scheduler.set_begin_index(0)
    return scheduler


def denoise(x: torch.Tensor, timestep: float) -> torch.Tensor:
    """The same function as `toyDenoiser` in test/samplers/harness.ts."""
    flat = x.double().flatten(1)
    phase = torch.arange(flat.shape[1], dtype=torch.float64) + timestep / 200
    return (0.6 * torch.tanh(flat) + 0.3 * torch.sin(phase)).to(x.dtype).view_as(x)


def run(config: Config, options: Config) -> Config:
    scheduler = build_scheduler(options.get("sampler"), config, options["steps"])
    generators = [torch.Generator().manual_seed(seed) for seed in SEEDS]
    x = randn_tensor((len(SEEDS), *SHAPE), generator=generators) * getattr(scheduler, "init_noise_sigma", 1)
    if isinstance(scheduler, diffusers.PNDMScheduler):
        # Its update subtracts terms 1,600 times the result on the cosine schedule, which float32 cannot carry.
        x, scheduler.alphas_cumprod = x.double(), scheduler.alphas_cumprod.double()
    extras: Config = {"eta": options["eta"]} if "eta" in options else {}
    is_ddpm = isinstance(scheduler, diffusers.DDPMScheduler)
    if isinstance(scheduler, diffusers.TCDScheduler):
        extras.setdefault("eta", 0)  # as the pipelines pass it
    if "generator" in inspect.signature(scheduler.step).parameters:
        extras["generator"] = generators
    for t in scheduler.timesteps:
        output = denoise(scheduler.scale_model_input(x, t) if hasattr(scheduler, "scale_model_input") else x, float(t))
        if is_ddpm and config.get("variance_type", "").startswith("learned"):
            output = torch.cat([output, output * output], dim=1)
        x = scheduler.step(output, t, x, **extras).prev_sample
    assert torch.isfinite(x).all(), (config, options)
    timesteps = [float(f"{t:.7g}") for t in scheduler.timesteps.tolist()]
    # The second image is enough to show that each image has its own noise and its own threshold.
    last_image = [float(f"{value:.6g}") for value in x[-1].flatten().tolist()]
    return {"config": config, "options": options, "timesteps": timesteps, "lastImage": last_image}


def model_cases() -> Iterator[tuple[Config, Config]]:
    paths = [ROOT / "assets" / name / "scheduler/scheduler_config.json" for name in ("fashion-dit", "fashion-unet")]
    bundled = [json.loads(path.read_text()) for path in paths]
    for config, sampler in itertools.product(bundled + PUBLISHED, [None, *SCHEDULERS]):
        yield config, {"steps": 20} | ({"sampler": sampler} if sampler else {})
    for order, algorithm in itertools.product([1, 2, 3], ["dpmsolver", "dpmsolver++"]):
        solver = {"solver_order": order, "algorithm_type": algorithm, "final_sigmas_type": "sigma_min"}
        for kind, solver_type in itertools.product(["Singlestep", "Multistep"], ["midpoint", "heun"]):
            config = {"_class_name": f"DPMSolver{kind}Scheduler", "timestep_spacing": "trailing", **solver}
            yield config | {"solver_type": solver_type}, {"steps": 18}


def option_cases() -> Iterator[tuple[list[str], Config, Config]]:
    """Samplers, the config keys to try them with, and options."""
    predictions = ["epsilon", "v_prediction", "sample"]
    schedules = ["linear", "scaled_linear", "squaredcos_cap_v2"]
    for (i, prediction), (j, betas) in itertools.product(enumerate(predictions), enumerate(schedules)):
        # A Latin square: every pair of prediction, betas and spacing occurs.
        spacing = ["leading", "trailing", "linspace"][(i + j) % 3]
        keys = {"prediction_type": prediction, "beta_schedule": betas, "timestep_spacing": spacing}
        # diffusers' DDIM and PNDM are right only where the stride is T // N, and its PNDM has no sample prediction.
        strided = ["ddim"] + (["plms"] if prediction != "sample" else [])
        even = {"num_train_timesteps": 28} if spacing == "linspace" else {}
        yield strided, keys | even | {"clip_sample": j == 0}, {"steps": 28 if even else 10}
        yield ["ddpm", "euler", *DPM], keys | {"clip_sample": j == 0}, {"steps": 7 + i}
        yield ["euler", *DPM[1:]], keys | {"use_karras_sigmas": True}, {"steps": 10 + j}
    everything = list(SCHEDULERS)
    yield everything, {}, {"steps": 1}
    yield everything, {}, {"steps": 2}
    trained = [round(0.002 + 0.0004 * t * t, 4) for t in range(20)]
    yield everything, {"num_train_timesteps": 20, "trained_betas": trained}, {"steps": 5}
    yield ["ddim", "ddpm", *DPM], {"thresholding": True, "sample_max_value": 3, "prediction_type": "v_prediction"}, {}
    yield ["ddim", "ddpm"], {"thresholding": True, "sample_max_value": 900, "dynamic_thresholding_ratio": 0.7}, {}
    yield ["ddim", "ddpm"], {"clip_sample_range": 0.5}, {}
    zero_snr = {"rescale_betas_zero_snr": True, "prediction_type": "v_prediction", "timestep_spacing": "trailing"}
    yield ["ddim", "ddpm", "euler", "dpm++2m", "dpm++3m"], zero_snr, {}
    yield ["ddpm"], {"beta_schedule": "sigmoid"}, {}
    for eta, spacing in itertools.product([0.3, 1], ["leading", "trailing"]):
        yield ["ddim"], {"timestep_spacing": spacing}, {"eta": eta}
        yield ["ddim"], zero_snr | {"timestep_spacing": spacing, "set_alpha_to_one": False}, {"eta": eta / 2}
    for variance in ["fixed_small_log", "fixed_large", "learned", "learned_range"]:
        for spacing in ["leading", "trailing"]:
            yield ["ddpm"], {"variance_type": variance, "timestep_spacing": spacing}, {}
    for steps in [16, 48, 96]:  # their timesteps fall on halves
        yield ["ddpm", "dpm++2m"], {"timestep_spacing": "trailing"}, {"steps": steps}
    for steps in [9, 10, 17]:
        yield ["euler", *DPM[1:]], {"final_sigmas_type": "sigma_min"}, {"steps": steps}
        yield DPM[1:], {"final_sigmas_type": "sigma_min", "lower_order_final": True}, {"steps": steps}
    yield DPM[3:], {"final_sigmas_type": "sigma_min", "lower_order_final": False, "euler_at_final": True}, {}
    yield ["euler", "dpm++2m"], {"final_sigmas_type": "sigma_min", "use_karras_sigmas": True}, {"steps": 16}
    yield ["euler", "dpm++2m"], {"use_karras_sigmas": True, "sigma_min": 0.1, "sigma_max": 20}, {}
    for spacing in ["leading", "trailing", "linspace"]:
        clipped = {"beta_schedule": "squaredcos_cap_v2", "lambda_min_clipped": -5.1, "timestep_spacing": spacing}
        yield ["dpm-solver-2", "dpm++2m"], clipped, {}


def unipc_and_flow_cases() -> Iterator[tuple[Config, Config]]:
    for shift, steps in itertools.product([1, 3], [1, 7, 50]):
        yield {"_class_name": "FlowMatchEulerDiscreteScheduler", "shift": shift}, {"steps": steps}
    unipc = {"_class_name": "UniPCMultistepScheduler"}
    wan = unipc | {"prediction_type": "flow_prediction", "use_flow_sigmas": True, "flow_shift": 3}
    for config, order in itertools.product([unipc, wan], [1, 2, 3]):
        for steps in [2, 9, 50]:
            yield config | {"solver_order": order}, {"steps": steps}
        other = {"solver_type": "bh1", "final_sigmas_type": "sigma_min", "disable_corrector": [0, 3]}
        if config is unipc:
            yield config | other | {"solver_order": order, "lower_order_final": False}, {"steps": 9}
    yield wan | {"flow_shift": 8, "disable_corrector": [0]}, {"steps": 12}
    yield unipc | {"thresholding": True, "sample_max_value": 3, "prediction_type": "v_prediction"}, {"steps": 10}
    yield unipc | {"use_karras_sigmas": True, "timestep_spacing": "trailing"}, {"steps": 10}


def latent_cases() -> Iterator[tuple[Config, Config]]:
    for class_name, keys in LATENT_SCHEDULERS.values():
        yield {"_class_name": class_name, **keys}, {"steps": 4}
    changes: list[tuple[Config, int]] = [
        ({}, 1),
        ({"timestep_spacing": "leading", "clip_sample": True, "solver_order": 3, "euler_at_final": True}, 16),
        ({"timestep_spacing": "trailing", "prediction_type": "v_prediction", "solver_type": "heun"}, 7),
        ({"thresholding": True, "sample_max_value": 3, "solver_order": 3, "final_sigmas_type": "sigma_min"}, 6),
        ({"original_inference_steps": 30, "timestep_scaling": 0.001, "lower_order_final": False}, 9),
    ]
    base = {"_class_name": "DDIMScheduler", **STABLE_DIFFUSION}
    for sampler, (keys, steps) in itertools.product(LATENT_SCHEDULERS, changes):
        yield base | keys, {"sampler": sampler, "steps": steps}
    for eta in [0.3, 1]:
        yield base, {"sampler": "tcd", "steps": 8, "eta": eta}
    curved = ["euler", "euler-a", "heun", "lms", "deis", "dpm-solver-2", "dpm++2m", "dpm++2m-sde", "unipc"]
    for sampler, key in itertools.product(curved, CURVES):
        yield base | {key: True}, {"sampler": sampler, "steps": 9}
    for sampler, key in itertools.product(["lms", "dpm++2m"], CURVES):
        yield base | {key: True, "sigma_min": 0.1, "sigma_max": 10}, {"sampler": sampler, "steps": 6}


def cases() -> Iterator[tuple[Config, Config]]:
    yield from model_cases()
    yield from unipc_and_flow_cases()
    yield from latent_cases()
    for samplers, keys, options in option_cases():
        for sampler in samplers:
            yield {"_class_name": "DDIMScheduler", **keys}, {"sampler": sampler, "steps": 10, **options}


if __name__ == "__main__":
    torch.set_num_threads(1)
    diffusers.logging.set_verbosity_error()
    lines = [json.dumps(run(config, options), separators=(",", ":")) for config, options in cases()]
    FIXTURE.write_text("[\n" + ",\n".join(lines) + "\n]\n")
