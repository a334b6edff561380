"""The smallest ND2, LIF and CZI files that their libraries read. None of those can write one."""

import struct
from itertools import product

import imagecodecs
import numpy as np


def _variant(name, value):
    """One entry of ND2's metadata."""
    label = (name + "\0").encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(_variant(*entry) for entry in value.items())
        kind, data = 11, struct.pack("<IQ", len(value), 14 + len(label) + len(body))
        data += body + bytes(8 * len(value))
    elif isinstance(value, str):
        kind, data = 8, (value + "\0").encode("utf-16-le")
    else:
        kind, layout = {bool: (1, "<?"), int: (3, "<I"), float: (6, "<d")}[type(value)]
        data = struct.pack(layout, value)
    return bytes([kind, len(label) // 2]) + label + data


def write_nd2(path, values, taken=None):
    """Axes TPZCYX, at 2 s, 0.5 µm and 0.108 µm. Only the first `taken` frames are stored."""
    times, positions, depths, channels, height, width = values.shape
    frames = np.moveaxis(values.astype("<u2"), 3, -1).reshape(-1, height, width, channels)[:taken]
    points = {f"i{n}": {"dPosName": f"well {n}"} for n in range(positions)}
    loop = {"eType": 4, "uLoopPars": {"uiCount": depths, "dZStep": 0.5}}
    loop = {"eType": 2, "uLoopPars": {"Points": points}, "ppNextLevelEx": {"i0": loop}}
    timing = {"uiCount": times, "dStart": 0.0, "dPeriod": 2000.0, "dDuration": 0.0}
    loop = {"eType": 1, "uLoopPars": timing, "ppNextLevelEx": {"i0": loop}}
    attributes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * width * channels}
    attributes |= {"uiComp": channels, "uiBpcInMemory": 16, "uiBpcSignificant": 16}
    attributes["uiSequenceCount"] = len(frames)
    probe = {"pFluorescentProbe": {"m_sName": ""}}
    planes = {f"a{n}": {"sDescription": f"dye {n}", **probe} for n in range(channels)}
    picture = {"bCalibrated": True, "dCalibration": 0.108}
    picture["sPicturePlanes"] = {"uiCount": channels, "sPlaneNew": planes}
    chunks = {
        b"ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        b"ImageMetadataLV!": _variant("SLxExperiment", loop),
        b"ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        **{b"ImageDataSeq|%d!" % n: bytes(8) + frame.tobytes() for n, frame in enumerate(frames)},
    }

    def chunk(name, data, room=4072):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.ljust(room, b"\0") + data

    content, table = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, data in chunks.items():
        table += name + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data)
    table += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", table))


def write_lif(path, series):
    """`series` maps names to (values, axes). Steps are 0.2 µm in X and Y, 0.5 µm in Z, and 2 s."""
    known = {"X": (1, 2e-7), "Y": (2, 2e-7), "Z": (3, 5e-7), "T": (4, 2.0)}
    elements, blocks = "", b""
    for name, (values, axes) in series.items():
        values, offsets, dimensions = np.ascontiguousarray(values, "<u2"), [0], ""
        for axis, length, stride in zip(axes, values.shape, values.strides, strict=True):
            if axis == "C":
                offsets = range(0, length * stride, stride)
                continue
            dimensions += (
                f'<DimensionDescription DimID="{known[axis][0]}" NumberOfElements="{length}" '
                f'Origin="0" Length="{known[axis][1] * (length - 1)}" Unit="" '
                f'BytesInc="{stride}" BitInc="0"/>'
            )
        channels = "".join(
            '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
            f'NameOfMeasuredQuantity="" Unit="" LUTName="{colour}" IsLUTInverted="0" '
            f'BytesInc="{offset}" BitInc="0"/>'
            for colour, offset in zip(("Green", "Red"), offsets, strict=False)
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{values.nbytes}" MemoryBlockID="{name}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 0, 0x2A, values.nbytes, 0x2A, len(name))
        blocks += name.encode("utf-16-le") + values.tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    start = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml))
    path.write_bytes(start + xml.encode("utf-16-le") + blocks)


_CZI_XML = b"""<ImageDocument><Metadata><Information><Image><Dimensions>
<Channels><Channel Name="DAPI"/><Channel Name="GFP"/></Channels>
<S><Scenes><Scene Index="0" Name="left"/><Scene Index="1" Name="right"/></Scenes></S>
</Dimensions></Image></Information><Scaling><Items>
<Distance Id="X"><Value>1.08e-7</Value></Distance><Distance Id="Y"><Value>1.08e-7</Value></Distance>
<Distance Id="Z"><Value>5e-7</Value></Distance></Items></Scaling></Metadata></ImageDocument>"""
_CZI_CODECS = {
    0: lambda plane: plane.tobytes(),
    2: lambda plane: imagecodecs.lzw_encode(plane.tobytes()),
    5: lambda plane: imagecodecs.zstd_encode(plane.tobytes()),
    6: lambda plane: b"\3\1\1" + imagecodecs.zstd_encode(plane.reshape(-1, 1).view("u1").T.copy()),
}


def write_czi(path, tiles, compression=0):
    """Each tile is (scene, top, left, values as CZYX, how many pixels a stored one spans)."""

    def segment(name, data):
        return struct.pack("<16sqq", name, len(data), len(data)) + data

    content, entries = bytes(112), []
    for number, (scene, top, left, values, zoom) in enumerate(tiles):
        for c, z in product(*map(range, values.shape[:2])):
            plane = np.ascontiguousarray(values[c, z], "<u2")
            places = {b"X": (left, plane.shape[1], zoom), b"Y": (top, plane.shape[0], zoom)}
            places |= {b"Z": (z, 1, 1), b"C": (c, 1, 1), b"S": (scene, 1, 1), b"M": (number, 1, 1)}
            entry = struct.pack("<2siqii6xi", b"DV", 1, len(content), 0, compression, len(places))
            for axis, (start, length, factor) in places.items():
                entry += struct.pack("<4siifi", axis, start, length * factor, 0, length)
            data = _CZI_CODECS[compression](plane)
            block = struct.pack("<iiq", 0, 0, len(data)) + entry.ljust(240, b"\0") + data
            content += segment(b"ZISRAWSUBBLOCK", block)
            entries.append(entry)
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<i252x", len(_CZI_XML)) + _CZI_XML)
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    header = struct.pack("<i48xqq12x", 1, len(content) + len(metadata), len(content))
    path.write_bytes(segment(b"ZISRAWFILE", header) + content[112:] + metadata + directory)
