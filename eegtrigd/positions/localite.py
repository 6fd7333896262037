"""Localite's TriggerMarkers XML file: the coil's pose at each trigger."""

import math
from xml.etree import ElementTree

from eegtrigd.positions.samples import CoilSample, SampleFile, number_in, refuse_too_many

_WANTED = "Give the TriggerMarkers file from Localite's TMSTrigger folder"


def is_xml(text: str) -> bool:
    return text.lstrip().startswith(("<?xml", "<!", "<TriggerMarkerList"))


def read_localite(text: str) -> SampleFile:
    if "<!ENTITY" in text:  # XML entities can expand without limit
        raise ValueError(f"it defines XML entities. {_WANTED}")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"its XML is damaged or cut short ({error}). Copy it again") from error
    if root.tag != "TriggerMarkerList":
        raise ValueError(f"it holds a {root.tag[:40]}. {_WANTED}")
    refuse_too_many(len(root.findall(".//TriggerMarker")))
    samples = [
        _sample(marker, f"marker {number}")
        for number, marker in enumerate(root.iter("TriggerMarker"), start=1)
    ]
    if all(math.isnan(sample.position_mm[0]) for sample in samples):
        raise ValueError(
            f"the coil was tracked at none of its {len(samples)} markers. Localite writes a file "
            "for each coil: give the other one"
        )
    return SampleFile("Localite", samples, root.get("coordinateSpace", ""))


def _sample(marker: ElementTree.Element, location: str) -> CoilSample:
    matrix = marker.find("Matrix4D")
    cells = {} if matrix is None else matrix.attrib
    position_mm = tuple(number_in(cells.get(f"data{row}3", ""), location) for row in range(3))
    if marker.get("set", "").strip().lower() == "false" or not any(position_mm):
        position_mm = (math.nan,) * 3  # an untracked coil gets the identity matrix
    return CoilSample(
        location, position_mm, number_in(marker.get("recordingTime", ""), location) / 1000
    )
