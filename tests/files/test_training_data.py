import numpy as np
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf
from PIL import Image

from torchjet.learn.data import load_samples


def test_training_takes_the_reading_options(tmp_path):
    image = np.zeros((40, 60), dtype=np.uint8)
    image[10, 5:55], image[20, 5:55] = 200, 100
    Image.fromarray(image).save(tmp_path / "a.png")
    overrides = ["data.spacing=[2,2]", "data.threshold=150", "data.center=[60,20]", "data.radius=99"]
    with initialize_config_module("torchjet.configs", version_base="1.3"):
        settings = OmegaConf.to_container(compose("train", overrides).data)
    samples = load_samples(settings | {"path": str(tmp_path / "a.png")}, seed=0)
    assert samples.points.tolist() == [[2 * x, 20] for x in range(5, 55)]
    assert "PNG image of 60 x 40" in samples.description
