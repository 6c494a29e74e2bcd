# YOLOv4, built on this machine from the official weights. Accuracy is mAP@0.5 in points, on the
# data that measured_on names. For COCO it is the published figure, and an INT8 variant has that
# figure less its measured loss (docs/models.md).
version: 1
models:
  yolov4:
    # These four exist once `infida models pull` has fetched the full weights.
    - {name: 608p, accuracy: 65.7, measured_on: COCO, built_in: yolov4, input: {size: 608}}
    - {name: 512p, accuracy: 64.9, measured_on: COCO, built_in: yolov4, input: {size: 512}}
    - {name: 416p, accuracy: 62.8, measured_on: COCO, built_in: yolov4, input: {size: 416}}
    - {name: 320p, accuracy: 57.3, measured_on: COCO, built_in: yolov4, input: {size: 320}}
    - {name: tiny-416p, accuracy: 38.7, measured_on: COCO, built_in: yolov4-tiny, input: {size: 416}}
    - {name: tiny-416p-int8, accuracy: 38.5, measured_on: COCO, built_in: yolov4-tiny, input: {size: 416}, precision: int8}
    - {name: tiny-288p, accuracy: 34.4, measured_on: COCO, built_in: yolov4-tiny, input: {size: 288}}
    - {name: tiny-288p-int8, accuracy: 34.2, measured_on: COCO, built_in: yolov4-tiny, input: {size: 288}, precision: int8}
    # For slow CPUs. It has no published figure: this is tiny-288p's, less the measured loss.
    - {name: tiny-224p-int8, accuracy: 29.0, measured_on: COCO, built_in: yolov4-tiny, input: {size: 224}, precision: int8}
