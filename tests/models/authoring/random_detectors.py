"""Run by the exporter's Python: save a small detector with random weights, and print its boxes."""

import json
import sys

import torch
import transformers
from PIL import Image

kind, folder, photo = sys.argv[1], sys.argv[2], Image.open(sys.argv[3]).convert("RGB")
torch.manual_seed(0)
torch.set_grad_enabled(False)
names = dict(enumerate(("cat", "dog", "bird")))
sizes = {"id2label": names, "decoder_layers": 2, "num_queries": 30}
sizes |= {"encoder_ffn_dim": 64, "decoder_ffn_dim": 64, "freeze_backbone_batch_norms": False}
if kind == "d-fine":
    model = transformers.DFineForObjectDetection(transformers.DFineConfig(**sizes))
else:
    backbone = transformers.RTDetrResNetConfig(depths=[1, 1, 1, 1], out_indices=[2, 3, 4])
    config = transformers.RTDetrV2Config(backbone_config=backbone, **sizes)
    model = transformers.RTDetrV2ForObjectDetection(config)
# As they start, these models give every box the same score.
for layer in model.modules():
    if isinstance(layer, torch.nn.Linear | torch.nn.Conv2d):
        layer.reset_parameters()
processor = transformers.RTDetrImageProcessor(size={"height": 320, "width": 320})
inputs = processor(photo, return_tensors="pt")
# One pass sets the normalisations. Without it, the image fades away in the backbone.
model.eval()
for layer in model.modules():
    if isinstance(layer, torch.nn.BatchNorm2d):
        layer.reset_parameters()
        layer.train().momentum = 1.0
model(**inputs)
model.eval().save_pretrained(folder)
processor.save_pretrained(folder)
outputs = model(**inputs)
(found,) = processor.post_process_object_detection(outputs, 0, [photo.size[::-1]])
rows = zip(*(found[key].tolist() for key in ("scores", "labels", "boxes")), strict=True)
print(json.dumps([(score, names[label], box) for score, label, box in sorted(rows, reverse=True)]))
