import { goLoad, h2load } from "./drivers.mjs";
import { noteGet } from "./notes.mjs";
import { call, create, list, restGet, rpcGet } from "./requests.mjs";

const usual = { service: "user", inFlight: 64, driver: goLoad };

/** One side's figure as a multiple of another's. The figure is the rate, unless it is a latency. */
const ratio = (of, to, figure = "rate") => ({ of, to, figure });
const cost = (side) => ratio(side, "product");
const besideTuned = [ratio("product", "tuned"), ratio("workers", "tuned")];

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
      ratio("product", "go"),
      ...besideTuned,
      ratio("product", "bare"),
      cost("gateway"),
      ratio("gateway", "grpc-gateway"),
      ratio("jwt", "gateway"),
      cost("logs"),
      cost("traces"),
    ],
  },
  "grpc-get": {
    ...usual,
    title: "gRPC get",
    request: rpcGet("grpc"),
    ratios: [ratio("product", "go"), ...besideTuned, ratio("product", "bare-http2")],
  },
  "connect-get": {
    ...usual,
    title: "Connect get",
    request: rpcGet("connect"),
    ratios: [ratio("product", "go")],
  },
  single: {
    ...usual,
    title: "REST get, one in flight",
    request: restGet,
    inFlight: 1,
    ratios: [ratio("product", "go", "p50")],
  },
  "fixed-rate": {
    ...usual,
    title: "REST get at 5,000 a second",
    request: restGet,
    rate: 5000,
    ratios: [ratio("product", "go", "p99"), ratio("product", "tuned", "p99")],
  },
  list: {
    ...usual,
    title: "list of 50",
    request: list,
    driver: h2load,
    ratios: [ratio("product", "go")],
  },
  call: {
    ...usual,
    title: "CallExternal",
    service: "caller",
    request: call,
    driver: h2load,
    ratios: [ratio("product", "go"), ...besideTuned, cost("logs"), cost("traces")],
  },
  create: {
    ...usual,
    title: "create user",
    request: create,
    ratios: [ratio("product", "go")],
  },
  "note-rest": {
    ...usual,
    title: "REST get of a note",
    request: noteGet("rest"),
    ratios: [ratio("generated", "plain-ts")],
  },
  "note-grpc": {
    ...usual,
    title: "gRPC get of a note",
    request: noteGet("grpc"),
    needsHttp2: true,
    ratios: [ratio("generated", "plain-ts")],
  },
};

/** What `--scale` and `--against` measure instead, on each workload that has the first side. */
export const scaleRatios = [ratio("large", "product")];
export const againstRatios = [
  ratio("product", "other"),
  ratio("gateway", "other-gateway"),
  ratio("jwt", "other-jwt"),
  ratio("product", "bare-http2"),
];
