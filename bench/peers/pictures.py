"""A whole picture of Stable Diffusion on a peer's networks: the text encoder, unguided DDIM steps, and the decoder."""

import json

import numpy as np
from networks import fastest_network
from workloads import Arrays, Network, Workload

# With random weights, only v-prediction keeps the latents at the size that a trained model's have, and so within the
# ranges of static quantization. It costs the same as noise prediction.
SCHEDULER = {"_class_name": "DDIMScheduler", "prediction_type": "v_prediction", "timestep_spacing": "trailing"}


def parts_of(picture: Workload) -> list[Workload]:
    """The text encoder, the UNet and the decoder, which are workloads of their own."""
    work, plain = picture.folder.parent, picture.model.parent / picture.model.name.removesuffix("-tiny")
    decoder = f"{picture.model.name}-vae"
    models = {f"{plain.name}-text": plain, plain.name: plain, decoder: picture.model}
    return [Workload(name, model, work / name) for name, model in models.items()]


def write_schedule(picture: Workload) -> Arrays:
    """Writes the scheduler's config for our contenders, and gives the peers each step's time and share of signal."""
    from diffusers import DDIMScheduler

    config = json.loads((picture.model / "scheduler/scheduler_config.json").read_text()) | SCHEDULER
    (picture.folder / "scheduler").mkdir(exist_ok=True)
    (picture.folder / "scheduler/scheduler_config.json").write_text(json.dumps(config))
    scheduler = DDIMScheduler.from_config(config)
    scheduler.set_timesteps(picture.picture_steps)
    alphas = [*scheduler.alphas_cumprod[scheduler.timesteps], scheduler.final_alpha_cumprod]
    return {"timesteps": scheduler.timesteps.numpy(), "alphas": np.array(alphas)}


class Painter:
    def __init__(self, picture: Workload, peer: str, threads: int, one_at_a_time: bool = False) -> None:
        self.parts, self.peer, self.threads, self.one_at_a_time = parts_of(picture), peer, threads, one_at_a_time
        self.opened: dict[int, tuple[str, Network]] = {}

    def open(self, part: int) -> tuple[str, Network]:
        if part not in self.opened:
            if self.one_at_a_time:
                self.opened.clear()
            self.opened[part] = fastest_network(self.parts[part], self.peer, self.threads)
        return self.opened[part]

    def run(self, part: int, **arrays: np.ndarray) -> np.ndarray:
        return self.open(part)[1](self.parts[part].feeds(arrays))

    def conditioning(self, start: Arrays) -> Arrays:
        encoded = self.run(0, ids=start["ids"])
        if "size" not in start:
            return {"context": encoded}
        context, pooled = np.split(encoded, [-start["pooled"].size])
        return {"context": context.reshape(1, start["ids"].shape[1], -1), "pooled": pooled[None], "size": start["size"]}

    def draw(self, start: Arrays, most_steps: int | None = None) -> np.ndarray:
        """Channels last, as our pictures are."""
        x, conditioning = start["sample"], self.conditioning(start)
        angles = np.arccos(np.sqrt(start["alphas"]))
        for step, timestep in enumerate(start["timesteps"][:most_steps]):
            velocity = self.run(1, sample=x, timesteps=timestep[None], **conditioning)
            # In terms of v, a DDIM step is a rotation (Salimans and Ho, 2022).
            turn = angles[step] - angles[step + 1]
            x = np.cos(turn) * x - np.sin(turn) * velocity
        return self.run(2, latents=x).clip(-1, 1).transpose(0, 2, 3, 1)
