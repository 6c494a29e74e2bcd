import base64

import litserve
from detector import BATCH, PORT, WORKERS, open_model


class Detector(litserve.LitAPI):
    def setup(self, device):
        self.model = open_model()

    def decode_request(self, request):
        return base64.b64decode(request["image"])

    def predict(self, data):
        return [self.model(body) for body in data] if BATCH > 1 else self.model(data)


if __name__ == "__main__":
    api = Detector(max_batch_size=BATCH, batch_timeout=0.001 if BATCH > 1 else 0)
    server = litserve.LitServer(api, accelerator="cpu", workers_per_device=WORKERS, fast_queue=True)
    server.run(host="127.0.0.1", port=PORT, log_level="error", generate_client_file=False)
