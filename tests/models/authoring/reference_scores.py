"""Run by the exporter's Python: what a model and its own processor find in some photos."""

import json
import sys

import timm
import torch
import transformers
from PIL import Image

name, photos = sys.argv[1], [Image.open(path).convert("RGB") for path in sys.argv[2:]]
torch.set_grad_enabled(False)
if name.startswith("timm/"):
    model = timm.create_model(f"hf_hub:{name}", pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    results = [model(transform(photo)[None]).softmax(1)[0].tolist() for photo in photos]
elif "detr" in name:
    processor = transformers.AutoImageProcessor.from_pretrained(name, use_fast=False)
    model = transformers.AutoModelForObjectDetection.from_pretrained(
        name, use_pretrained_backbone=False
    )
    results = []
    for photo in photos:
        outputs = model(**processor(photo, return_tensors="pt"))
        (found,) = processor.post_process_object_detection(outputs, 0.5, [photo.size[::-1]])
        rows = zip(*(found[key].tolist() for key in ("scores", "labels", "boxes")), strict=True)
        results.append(sorted(rows, reverse=True))
else:
    processor = transformers.AutoImageProcessor.from_pretrained(name, use_fast=False)
    model = transformers.AutoModelForImageClassification.from_pretrained(name)
    logits = (model(**processor(photo, return_tensors="pt")).logits for photo in photos)
    results = [each.softmax(1)[0].tolist() for each in logits]
print(json.dumps(results))
