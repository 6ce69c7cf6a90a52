"""What a worker does to add labels to a stored block: draw the phantoms again, and read the RF back."""

import numpy as np

from sirfarm.data.blocks import BlockWriter
from sirfarm.data.format.layout import Layout
from sirfarm.data.reading.sample_reader import Damaged, SampleReader
from sirfarm.data.storage.interface import WriteSession
from sirfarm.farm.blas_threads import one_thread
from sirfarm.farm.plan import Block, BlockResult
from sirfarm.farm.tasks import describe_failure
from sirfarm.recipe.recipe import Recipe


def label_block(
    recipe: Recipe, folder: WriteSession, layout: Layout, block: Block, backend: str = "cpu"
) -> BlockResult:
    """Write the labels of `layout` for the samples to make. What an earlier task wrote intact is kept."""
    names = {array.path: array.path.split("/")[1] for array in layout.bulk}
    tables = recipe.schema.labels
    sequences = {used[0] for name in names.values() if (used := tables[name].beamforms(recipe.sequences))}
    result, reader = BlockResult(), SampleReader(folder.root)
    with one_thread(), BlockWriter(folder, layout, block.number) as writer:
        for index in sorted({*block.make, *block.keep}):
            if writer.keep(index) or index not in block.make:
                continue
            try:
                rf = {name: _shared(reader.echoes(name, index, range(recipe.frames))) for name in sequences}
            except Damaged:
                result.damaged.append(index)
                continue
            try:
                scene = recipe.draw(index, backend)
                values = {path: tables[n].render(scene, rf, recipe.labels[n]) for path, n in names.items()}
            except Exception as error:
                result.failures[index] = describe_failure(error, backend)
                break
            result.rows[index] = writer.write(index, values)
            del rf, values  # or two samples would be held at once
        if result.rows:
            writer.commit()
    return result


def _shared(frames: np.ndarray) -> np.ndarray:
    """Equal frames as one array, which is then beamformed once."""
    if all(np.array_equal(frames[0], frame) for frame in frames[1:]):
        return np.broadcast_to(frames[0], frames.shape)
    return frames
