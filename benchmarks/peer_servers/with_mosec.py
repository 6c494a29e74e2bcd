import sys

from detector import BATCH, PORT, WORKERS, open_model
from mosec import Server, Worker


class Detector(Worker):
    def __init__(self):
        super().__init__()
        self.model = open_model()

    def deserialize(self, data):
        return data

    def forward(self, data):
        return [self.model(body) for body in data] if BATCH > 1 else self.model(data)


if __name__ == "__main__":
    sys.argv += ["--address=127.0.0.1", f"--port={PORT}", "--log-level=error", "--timeout=20000"]
    server = Server()
    server.append_worker(Detector, num=WORKERS, max_batch_size=BATCH, max_wait_time=1)
    server.run()
