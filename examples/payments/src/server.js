import { Server, ServerCredentials } from "@grpc/grpc-js";
import { loadFileDescriptorSetFromBuffer } from "@grpc/proto-loader";
import { compileProto } from "./descriptors.js";
import { createLedger } from "./ledger.js";
import { addReflection } from "./reflection.js";

const { HOST = "127.0.0.1", PORT = "8083" } = process.env;
const descriptorSet = compileProto();
const proto = loadFileDescriptorSetFromBuffer(descriptorSet, {
  longs: String,
  enums: String,
  defaults: true,
});
const ledger = createLedger();
const watchers = new Set();

const unary = (handle) => (call, reply) => {
  try {
    reply(null, handle(call.request));
  } catch (error) {
    reply(error);
  }
};

const server = new Server();
server.addService(proto["payments.v1.PaymentService"], {
  recordPayment: unary(ledger.record),
  getPayment: unary(ledger.get),
  listPayments: unary(ledger.list),
  refundPayment: unary(ledger.refund),
  watchPayments(call) {
    watchers.add(call.on("cancelled", () => watchers.delete(call)));
  },
});
addReflection(server, descriptorSet);
ledger.changes.on("change", (payment) => {
  for (const call of watchers) call.write({ ...payment });
});

server.bindAsync(`${HOST}:${PORT}`, ServerCredentials.createInsecure(), (error, port) => {
  if (error) throw error;
  console.log(`The ledger is at http://${HOST}:${port}. It keeps records, and moves no money.`);
});

for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, () => {
    for (const call of watchers) call.end();
    watchers.clear();
    server.tryShutdown(() => {});
  });
}
