"""Load `ENDPOINT PATH...` at the streamer's default settings, and print the seconds it takes."""

import os
import sys
import time

import torch
from runai_model_streamer import SafetensorsStreamer
from runai_model_streamer.s3_utils.s3_utils import S3Credentials

from bench.boto_requests import REGION
from bench.checks import expect
from bench.objects import ENDING_SIZE, Object


def main(endpoint, *paths):
    os.environ["RUNAI_STREAMER_S3_USE_VIRTUAL_ADDRESSING"] = "0"
    os.environ["AWS_ENDPOINT_URL"] = endpoint
    endings = {}
    with SafetensorsStreamer() as streamer:
        start = time.perf_counter()
        credentials = S3Credentials(endpoint=endpoint, region_name=REGION)
        streamer.stream_files([f"s3:/{path}" for path in paths], credentials)
        for name, tensor in streamer.get_tensors():
            endings[name] = tensor.view(torch.uint8)[-ENDING_SIZE:].numpy().tobytes()
        seconds = time.perf_counter() - start
    for file in map(Object.at, paths):
        for name, (_, stop) in file.tensors.items():
            end = file.HEADER_SIZE + stop
            expect(name, endings.get(name), b"".join(file.pieces(end - ENDING_SIZE, end)))
    print(seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
