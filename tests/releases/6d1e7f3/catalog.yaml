version: 1
models:
  pets:
    - &pets
      name: pets
      accuracy: 41.5
      accuracy_at: {shop: 35}
      file: models/pets.onnx
      sha256: 8746649dbbd22a7f4faa5bdbe843a81bf410d3ebc14db7c502efadd96e384ea0
      precision: fp16
      input: {size: 64x32, resize: crop, crop_share: 0.875, filter: bicubic, fill: 0, channels: bgr, pixels: 0-255, mean: [
          1, 2, 3], std: [4, 5, 6]}
      layout: end-to-end
      output: {names: [found], columns: [image, x1, y1, x2, y2, class, score], units: shares, nms: true}
      labels: pets
      calibration: {a: 1.2, b: 0.8, c: -0.5, matched_to: larger-pets}
      source: hf:example/pets
      revision: v2
      licence: apache-2.0
  new-pets:
    - {<<: *pets, name: new-pets, accuracy: 45}
  objects:
    - {name: tiny, accuracy: 34.4, built_in: yolov4-tiny, precision: int8, input: {size: 288}}
  colours:
    - name: colours
      accuracy: 90
      file: models/colours-d54241dca727.onnx
      sha256: d54241dca727ca59775e698959c3bea2f878016659e2b172c2713f07a8c80dca
      input: {size: 16, resize: crop, filter: bilinear}
      layout: logits
      labels: colours
      memory_mb: 1
      fps: {cpu: 469900}
      load_ms: 4
labels:
  pets: [cat, "no"]
  colours: [red, green, blue]
