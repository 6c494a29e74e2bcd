# A catalog of models for infida.
version: 1
models:
  colours:
    - name: colours-16p
      accuracy: 90
      file: models/colours-16p-d54241dca727.onnx
      sha256: d54241dca727ca59775e698959c3bea2f878016659e2b172c2713f07a8c80dca
      input: {size: 16, resize: crop, mean: [0.485, 0.456, 0.406], std: [0.229, 0.224, 0.225]}
      layout: logits
      labels: colours
      memory_mb: 1
      fps: {cpu: 322000}
      load_ms: 1
  pets:
    - name: pets-64x32
      accuracy: 41.5
      file: models/pets-64x32-8746649dbbd2.onnx
      sha256: 8746649dbbd22a7f4faa5bdbe843a81bf410d3ebc14db7c502efadd96e384ea0
      input: {size: 64x32, resize: letterbox}
      labels: pets
      layout: yolov5
  objects:
    - name: yolov4-tiny-288p
      accuracy: 34.4
      built_in: yolov4-tiny
      input: {size: 288}
labels:
  colours: [red, green, blue]
  pets: [cat, "no"]
