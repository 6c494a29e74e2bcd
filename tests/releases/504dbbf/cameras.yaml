version: 1
cameras:
  - {name: gate, source: "rtsp://admin:${CAMERA_PASSWORD}@192.0.2.7/stream1", task: vehicles, fps: 2}
  - {name: till, source: "http://192.0.2.8/video.mjpg?size=large"}
  - {name: "no", source: "rtsp://admin:a@b@192.0.2.9:8554/live", fps: 0.5}
  # Any file beside this one shows where a path counts from.
  - {name: recording, source: version.txt}
