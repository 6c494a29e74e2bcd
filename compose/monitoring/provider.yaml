apiVersion: 1
providers:
  - {name: infida, type: file, options: {path: /etc/infida}}
