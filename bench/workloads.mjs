import { goLoad, h2load } from "./drivers.mjs";
import { noteGet } from "./notes.mjs";
import { call, create, list, restGet, rpcGet } from "./requests.mjs";

const usual = { service: "user", inFlight: 64, driver: goLoad };

/** The rate of one side as a multiple of another's, with what it must reach and its aim. */
const ratio = (of, to, must, aim) => ({ of, to, must, aim });
const latency = (figure, of, to, most) => ({ of, to, figure, most });
const cost = (side, must, aim) => ratio(side, "product", must, aim);
const besideTuned = (must, aim) => [
  ratio("product", "tuned"),
  ratio("workers", "tuned", must, aim),
];

/**
 * A workload runs on the sides that its ratios name. They run in this order, so the users that
 * `create` adds are not there for the reads.
 */
export const workloads = {
  "rest-get": {
    ...usual,
    title: "REST get",
    request: restGet,
    ratios: [
      ratio("product", "go", 1.7, 2.5),
      ...besideTuned(1, 1.3),
      ratio("product", "bare"),
      cost("gateway", 0.4),
      ratio("gateway", "grpc-gateway", 1.2, 2),
      cost("logs"),
      cost("traces", 0.5, 0.7),
    ],
  },
  "grpc-get": {
    ...usual,
    title: "gRPC get",
    request: rpcGet("grpc"),
    ratios: [ratio("product", "go", 1.8, 2.5), ...besideTuned(0.6, 1)],
  },
  "connect-get": {
    ...usual,
    title: "Connect get",
    request: rpcGet("connect"),
    ratios: [ratio("product", "go", 1.2, 2)],
  },
  single: {
    ...usual,
    title: "REST get, one in flight",
    request: restGet,
    inFlight: 1,
    ratios: [latency("p50", "product", "go", 2)],
  },
  "fixed-rate": {
    ...usual,
    title: "REST get at 5,000 a second",
    request: restGet,
    rate: 5000,
    ratios: [latency("p99", "product", "go"), latency("p99", "product", "tuned")],
  },
  list: {
    ...usual,
    title: "list of 50",
    request: list,
    driver: h2load,
    ratios: [ratio("product", "go", 1.1, 1.5)],
  },
  call: {
    ...usual,
    title: "CallExternal",
    service: "caller",
    request: call,
    driver: h2load,
    ratios: [ratio("product", "go", 1.5, 2), ...besideTuned(0.65, 1), cost("logs"), cost("traces")],
  },
  create: {
    ...usual,
    title: "create user",
    request: create,
    ratios: [ratio("product", "go", 0.8, 1.5)],
  },
  "note-rest": {
    ...usual,
    title: "REST get of a note",
    request: noteGet("rest"),
    ratios: [ratio("generated", "plain-ts", 1, 2)],
  },
  "note-grpc": {
    ...usual,
    title: "gRPC get of a note",
    request: noteGet("grpc"),
    needsHttp2: true,
    ratios: [ratio("generated", "plain-ts", 2, 4)],
  },
};

/** What `--scale` and `--against` measure instead, on each workload that has the first side. */
export const scaleRatios = [ratio("large", "product", 0.8)];
export const againstRatios = [
  ratio("product", "other", 0.95),
  ratio("gateway", "other-gateway", 0.95),
];
