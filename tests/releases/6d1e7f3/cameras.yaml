version: 1
cameras:
  - name: gate
    source: "rtsps://admin:${CAMERA_PASSWORD}@192.0.2.7/stream1"
    task: vehicles
    fps: 2
    zones: {drive: [[0, 0.5], [1, 0.5], [1, 1], [0, 1]]}
    lines: {kerb: [[0.5, 0], [0.5, 1]]}
    ignore: [[[0, 0], [0.2, 0], [0.2, 0.1]]]
    crop: true
    transport: tcp
    aspect_ratio: "16:9"
    certificate: any
  - {name: till, source: "https://192.0.2.8/video.mjpg?size=large", crop: [[0.5, 0], [1, 0.5]], certificate: verify}
  # Any file beside this one shows where a path counts from.
  - {name: recording, source: version.txt}
