import asyncio
import base64
import json

from detector import PORT, WORKERS, open_model
from mlserver import MLModel, MLServer, ModelSettings, Settings
from mlserver.codecs import StringCodec
from mlserver.types import InferenceResponse


class Detector(MLModel):
    async def load(self):
        self.model = open_model()
        return True

    async def predict(self, payload):
        answer = json.dumps(self.model(base64.b64decode(payload.inputs[0].data[0])))
        output = StringCodec.encode_output("answer", [answer], use_bytes=False)
        return InferenceResponse(model_name=self.name, outputs=[output])


async def serve():
    settings = Settings(
        debug=False,
        host="127.0.0.1",
        http_port=PORT,
        grpc_port=PORT + 1,
        metrics_endpoint=None,
        # A single worker only adds a queue, so then the model runs in the server's process.
        parallel_workers=WORKERS if WORKERS > 1 else 0,
    )
    model = ModelSettings(name="detector", implementation="with_mlserver.Detector")
    await MLServer(settings).start([model])


if __name__ == "__main__":
    import uvloop

    asyncio.set_event_loop_policy(uvloop.EventLoopPolicy())
    asyncio.run(serve())
