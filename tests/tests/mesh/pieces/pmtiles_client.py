"""`write FILE` builds a PMTiles archive. `read URL` checks some of its tiles, by HTTP ranges."""

import hashlib
import sys
import urllib.request

from pmtiles.reader import Reader
from pmtiles.tile import Compression, TileType, tileid_to_zxy
from pmtiles.writer import write

# Every tile of zoom levels 0 to 5.
TILES = 1365
METADATA = {"name": "lab"}


def tile(number):
    return hashlib.shake_128(str(number).encode()).digest(4000 + number)


def build(path):
    with write(path) as writer:
        for number in range(TILES):
            writer.write_tile(number, tile(number))
        header = {"tile_type": TileType.PNG, "tile_compression": Compression.NONE}
        writer.finalize(header, METADATA)


def read(url):
    def get_bytes(offset, length):
        headers = {"Range": f"bytes={offset}-{offset + length - 1}"}
        with urllib.request.urlopen(urllib.request.Request(url, headers=headers)) as response:
            assert response.status == 206, response.status
            # The JavaScript reader notices a change of file by a strong ETag.
            assert response.headers["ETag"].startswith('"'), response.headers
            return response.read()

    reader = Reader(get_bytes)
    assert reader.metadata() == METADATA
    for number in [0, 3, 200, 201, 777, TILES - 1]:
        assert reader.get(*tileid_to_zxy(number)) == tile(number), f"tile {number} is wrong"


{"write": build, "read": read}[sys.argv[1]](sys.argv[2])
