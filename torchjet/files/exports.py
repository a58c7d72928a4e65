"""A network for other programs: a table of edges, GeoJSON and GraphML."""

import itertools
import json
import math
from typing import Any

from torch import Tensor

from ..checks import PathLike
from ..junction import Junction, Status
from ..network import Network
from .atomic import write_csv
from .projection import MapProjection

_EDGE_COLUMNS = ("edge", "from_node", "to_node", "length", "thickness", "tortuosity")


def known(value: float) -> float | None:
    return value if math.isfinite(value) else None


def edge_records(network: Network) -> list[dict[str, Any]]:
    """Tortuosity is an edge's length over the distance between its nodes; a ring has none."""
    chords = (network.nodes[network.edges[:, 0]] - network.nodes[network.edges[:, 1]]).norm(dim=-1)
    measures = (map(known, x.tolist()) for x in (network.lengths, network.thickness, network.lengths / chords))
    rows = zip(range(len(chords)), *network.edges.T.tolist(), *measures, strict=True)
    return [dict(zip(_EDGE_COLUMNS, row, strict=True)) for row in rows]


def node_records(network: Network) -> list[dict[str, Any]]:
    """A junction has its status, and the least and the greatest angle between its branches, in degrees."""
    records: list[dict[str, Any]] = [{"node": i, "degree": n} for i, n in enumerate(network.degree.tolist())]
    statuses, angles = network.junctions.status.tolist(), branch_angles(network.junctions)
    for node, status, pairs in zip(network.junction_nodes.tolist(), statuses, angles, strict=True):
        sizes = [angle for _, _, angle, _ in pairs if math.isfinite(angle)]
        records[node]["status"] = Status(status).name.lower()
        records[node] |= {"min_angle": min(sizes), "max_angle": max(sizes)} if sizes else {}
    return records


def branch_angles(junctions: Junction) -> list[list[tuple[int, int, float, float]]]:
    """For each junction of a batch (J,), each pair of its branches with their angle and its error, in degrees."""
    angles, errors = junctions.angles().rad2deg().tolist(), junctions.angle_se().rad2deg().tolist()
    return [
        [(a, b, angles[i][a][b], errors[i][a][b]) for a, b in itertools.combinations(range(count), 2)]
        for i, count in enumerate(junctions.count.tolist())
    ]


def save_edge_table(network: Network, path: PathLike) -> None:
    places = [f"{end}_{d}" for end in ("from", "to") for d in range(network.nodes.shape[1])]
    ends = network.nodes[network.edges].flatten(1).tolist()
    rows = [
        record | dict(zip(places, row, strict=True)) for record, row in zip(edge_records(network), ends, strict=True)
    ]
    write_csv(path, rows, [*_EDGE_COLUMNS, *places])


def geojson_text(network: Network, projection: MapProjection | None) -> str:
    """A LineString for each edge and a Point for each node. Lengths stay in the network's unit."""
    places = [network.nodes, *network.paths]
    # One call to the projection for all of them, since setting it up costs more than a path does.
    flat = [row for rows in places for row in rows.tolist()]
    positions = iter(projection.to_degrees(flat).tolist() if projection else flat)
    nodes, *paths = (list(itertools.islice(positions, len(rows))) for rows in places)
    features = [_feature("LineString", *pair) for pair in zip(paths, edge_records(network), strict=True)]
    features += [_feature("Point", *pair) for pair in zip(nodes, node_records(network), strict=True)]
    return json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False)


def _feature(kind: str, coordinates: list[Any], properties: dict[str, Any]) -> dict[str, Any]:
    return {"type": "Feature", "geometry": {"type": kind, "coordinates": coordinates}, "properties": properties}


def graphml_text(network: Network) -> str:
    """An undirected multigraph. GraphML has no lists, so an edge's centreline is a JSON string."""
    import networkx

    graph = networkx.MultiGraph()
    for record, place in zip(node_records(network), network.nodes, strict=True):
        graph.add_node(record.pop("node"), **_coordinates(place), **record)
    for record, path in zip(edge_records(network), network.paths, strict=True):
        values = {key: value for key, value in record.items() if value is not None}
        graph.add_edge(record["from_node"], record["to_node"], record["edge"], **values, path=json.dumps(path.tolist()))
    return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', *networkx.generate_graphml(graph, named_key_ids=True)])


def _coordinates(place: Tensor) -> dict[str, float]:
    return {"xyz"[d] if len(place) <= 3 else f"x{d}": value for d, value in enumerate(place.tolist())}
