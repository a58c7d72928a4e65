import json

import numpy as np
import pyproj
import pytest

from torchjet import read_points

BEARINGS, METRES = [20, 135, 250], 1000


def star(longitude=10.0, latitude=60.0):
    """A centre and three places a kilometre from it, found along geodesics and without any projection."""
    tips = [pyproj.Geod(ellps="WGS84").fwd(longitude, latitude, bearing, METRES)[:2] for bearing in BEARINGS]
    return [[longitude, latitude], *map(list, tips)]


def assert_true_to_the_ground(points):
    arms = (points[1:4, :2] - points[0, :2]).numpy()
    assert np.linalg.norm(arms, axis=1) == pytest.approx(METRES, abs=0.01)
    assert np.degrees(np.arctan2(*arms.T)) % 360 == pytest.approx(BEARINGS, abs=0.02)


def gpx(places):
    fixes = "".join(f'<trkpt lat="{lat!r}" lon="{lon!r}"><ele>5</ele></trkpt>' for lon, lat in places)
    track = f'<wpt lat="1" lon="1"/><trk><name>Caf\u00e9</name><trkseg>{fixes}</trkseg></trk>'
    return f'<?xml version="1.0"?>\n<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">{track}</gpx>'


def geojson(*geometries, **more):
    features = [{"type": "Feature", "properties": None, "geometry": geometry} for geometry in geometries]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


def shape(kind, coordinates):
    return {"type": kind, "coordinates": coordinates}


def read(path, text, **options):
    path.write_text(text, encoding="utf-8")
    return read_points(path, **options)


@pytest.mark.parametrize("place", [(10.0, 60.0), (179.999, -17.0)], ids=["north", "date line"])
def test_maps_are_in_metres_with_true_angles(place, tmp_path):
    places = star(*place)
    mixed = geojson(shape("Point", [*places[0], 12]), None, shape("MultiPoint", places[1:]))
    for name, text in {"a.gpx": gpx(places), "gpx.xml": gpx(places), "a.geojson": mixed, "a.json": mixed}.items():
        file = read(tmp_path / name, text)
        assert file.points.shape == (4, 2) and "in metres" in str(file)
        assert_true_to_the_ground(file.points)
        assert np.allclose(file.projection.to_degrees(file.points), places, rtol=0, atol=1e-9)


def test_a_stated_coordinate_system_is_followed(tmp_path):
    mercator = list(pyproj.Transformer.from_crs(4326, 3857, always_xy=True).itransform(star()))
    system = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
    assert_true_to_the_ground(read(tmp_path / "a.geojson", geojson(shape("MultiPoint", mercator), crs=system)).points)
    unstated = read(tmp_path / "a.geojson", geojson(shape("MultiPoint", mercator)))
    assert np.array_equal(unstated.points, mercator) and "flat coordinates" in str(unstated)


def test_straight_streets_are_searched_along_their_length(tmp_path):
    center, *tips = star()
    file = read(tmp_path / "a.geojson", geojson(shape("MultiLineString", [[center, tip] for tip in tips])))
    offsets = (file.cloud - file.points[0]).numpy()
    assert len(file.points) == len(read_points(tmp_path / "a.geojson", read_as="points").cloud) == 6
    assert set((np.degrees(np.arctan2(*offsets.T)) % 360).round()) == set(BEARINGS)
    shares = np.histogram(np.linalg.norm(offsets, axis=1), 10, (0, METRES))[0] / len(offsets)
    assert shares == pytest.approx(0.1, abs=0.002)


def test_a_table_of_degrees_warns_until_it_is_projected(tmp_path):
    text = "Latitude,Longitude\n" + "".join(f"{lat!r},{lon!r}\n" for lon, lat in star())
    flat = read(tmp_path / "a.csv", text)
    assert flat.points.tolist() == star() and "angles are wrong; pass --project" in str(flat)
    for columns in (None, ["latitude", "longitude"]):
        projected = read_points(tmp_path / "a.csv", columns, project=True)
        assert_true_to_the_ground(projected.points)
        assert projected.warning is None
    both = "x,y,lon,lat\n" + "".join(f"1.5,2.5,{lon!r},{lat!r}\n" for lon, lat in star())
    assert_true_to_the_ground(read(tmp_path / "both.csv", both, project=True).points)
    with pytest.raises(ValueError, match=r"\(500000, 4e\+06\) is not a longitude"):
        read(tmp_path / "b.csv", "x,y\n500000,4000000\n500007,4000003\n", project=True)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.gpx", gpx(star())[:-30], "truncated"),
        ("a.gpx", "1,2\n3,4\n", "not a GPX file"),
        ("a.gpx", gpx([(10.0, 95.0)]), "not a longitude and a latitude"),
        ("a.geojson", geojson(shape("MultiPoint", star()))[:-30], "truncated"),
        ("a.geojson", geojson(), "no positions"),
        ("a.geojson", geojson(shape("LineString", [[1, 2], [None, 3]])), "not a pair of numbers"),
        ("a.geojson", geojson(shape("LineString", [[1], [3]])), "damaged"),
        ("a.json", '{"points": [\n[1, 2],\n[3, 4]\n]}', "JSON, but not GeoJSON"),
    ],
    ids=range(8),
)
def test_damage_is_named(name, text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name, text)
