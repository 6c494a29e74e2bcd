# All built-in detectors of COCO's 80 classes. Accuracy is mAP@0.5 in points, on the data that
# measured_on names. For COCO it is the published figure, less the measured loss of a smaller input
# or precision (docs/models.md).
# The calibrations are those that `infida models calibrate` fits (docs/calibration.md).
version: 1
models:
  coco:
    # These exist once `infida models pull` has fetched the full YOLOv4 weights.
    - {name: 608p, accuracy: 65.7, measured_on: COCO, built_in: yolov4, input: {size: 608}}
    - {name: 512p, accuracy: 64.9, measured_on: COCO, built_in: yolov4, input: {size: 512}}
    - {name: 416p, accuracy: 62.8, measured_on: COCO, built_in: yolov4, input: {size: 416}}
    - {name: 320p, accuracy: 57.3, measured_on: COCO, built_in: yolov4, input: {size: 320}}
    - {name: detr-640p, accuracy: 60.6, measured_on: COCO, built_in: detr-resnet-50, input: {size: 640},
       calibration: {a: 0.648, b: 0.992, c: -2.891}}
    - {name: detr-416p, accuracy: 53.9, measured_on: COCO, built_in: detr-resnet-50, input: {size: 416},
       calibration: {a: 0.66, b: 1.053, c: -3.255}}
    - {name: detr-320p, accuracy: 42.3, measured_on: COCO, built_in: detr-resnet-50, input: {size: 320},
       calibration: {a: 0.753, b: 0.993, c: -3.396}}
    - {name: tiny-416p, accuracy: 38.7, measured_on: COCO, built_in: yolov4-tiny, input: {size: 416}}
    - {name: tiny-416p-int8, accuracy: 38.5, measured_on: COCO, built_in: yolov4-tiny, input: {size: 416}, precision: int8}
    - {name: tiny-288p, accuracy: 34.4, measured_on: COCO, built_in: yolov4-tiny, input: {size: 288}}
    - {name: tiny-288p-int8, accuracy: 34.2, measured_on: COCO, built_in: yolov4-tiny, input: {size: 288}, precision: int8}
    - {name: tiny-224p-int8, accuracy: 29.0, measured_on: COCO, built_in: yolov4-tiny, input: {size: 224}, precision: int8}
    # Only accelerators offer these.
    - {name: 608p-fp16, accuracy: 65.7, measured_on: COCO, built_in: yolov4, input: {size: 608}, precision: fp16}
    - {name: 416p-fp16, accuracy: 62.8, measured_on: COCO, built_in: yolov4, input: {size: 416}, precision: fp16}
    - {name: detr-640p-fp16, accuracy: 60.6, measured_on: COCO, built_in: detr-resnet-50, input: {size: 640}, precision: fp16,
       calibration: {a: 0.648, b: 0.992, c: -2.891}}
    - {name: tiny-416p-fp16, accuracy: 38.7, measured_on: COCO, built_in: yolov4-tiny, input: {size: 416}, precision: fp16}
