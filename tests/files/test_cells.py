import h5py
import numpy as np
import pytest

from torchjet import read_points

UMAP, PCA = np.arange(20.0).reshape(10, 2), np.random.default_rng(0).normal(size=(10, 5)).astype(np.float32)


@pytest.fixture
def cells(tmp_path):
    """Laid out as AnnData's on-disk specification says."""
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file["X"], file["obsm/X_umap"], file["obsm/X_pca"] = np.ones((10, 30)), UMAP, PCA
        file["obsm/frame/_index"], file["obsm/frame/b"], file["obsm/frame/a"] = [b"cell"] * 10, *UMAP.T
        file["obsm/frame"].attrs["column-order"] = ["b", "a"]
        file["obsm/sparse/data"] = np.ones(3)
    return tmp_path / "a.h5ad"


def test_an_embedding_is_chosen_by_key(cells):
    for key in ("X_umap", "umap", "frame"):
        assert np.array_equal(read_points(cells, key=key).points, UMAP)
    file = read_points(cells, [1, 2], key="pca")
    assert np.array_equal(file.points, PCA[:, 1:3])
    assert str(file) == "h5ad embedding X_pca, 10 cells used; columns 1, 2; ignored 0, 3, 4"


def test_the_only_embedding_of_an_old_file_needs_no_key(tmp_path):
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file["obsm"] = UMAP.view([("X_umap", float, 2)])[:, 0]
    assert np.array_equal(read_points(tmp_path / "a.h5ad").points, UMAP)


def test_doubt_and_damage_are_named(cells):
    with h5py.File(cells, "a") as file:
        file.create_dataset("obsm/vast", (10**6, 10**4), "f4", compression="gzip")
    for key, message in {None: "X_pca, X_umap", "tsne": "no embedding", "sparse": "dense", "vast": "limit"}.items():
        with pytest.raises(ValueError, match=message):
            read_points(cells, key=key)
    cells.write_bytes(cells.read_bytes()[:3000])
    with pytest.raises(ValueError, match="truncated"):
        read_points(cells, key="umap")
