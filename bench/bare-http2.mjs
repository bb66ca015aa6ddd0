// The ceiling for gRPC: what node:http2's stream API can answer when it does nothing else.
import { createServer } from "node:http2";

const message = Buffer.from(process.env.MESSAGE, "base64");
const frame = Buffer.concat([Buffer.alloc(5), message]);
frame.writeUInt32BE(message.length, 1);

function sendTrailers() {
  this.sendTrailers({ "grpc-status": "0" });
}

function reply() {
  if (this.closed) return;
  this.respond({ "content-type": "application/grpc+proto" }, { waitForTrailers: true });
  this.end(frame);
}

createServer()
  .on("stream", (stream) => {
    stream.on("error", () => {});
    stream.on("wantTrailers", sendTrailers).on("end", reply).resume();
  })
  .listen(Number(process.env.PORT), "127.0.0.1");
