import { goLoad, h2load } from "./drivers.mjs";
import { call, create, list, restGet, rpcGet } from "./requests.mjs";

const usual = { service: "user", inFlight: 64, sides: ["product", "go"], driver: h2load };

/**
 * `must` and `aim` are rates as multiples of Go's, `mostP50` a latency as a multiple of Go's.
 * They run in this order, so the users that `create` adds are not there for the reads.
 */
export const workloads = {
  "rest-get": {
    ...usual,
    title: "REST get",
    request: restGet,
    sides: ["product", "go", "bare", "gateway", "logs", "traces"],
    must: 1.5,
    aim: 2.5,
  },
  "grpc-get": {
    ...usual,
    title: "gRPC get",
    request: rpcGet("grpc", "{n}"),
    driver: goLoad,
    must: 1.2,
    aim: 2,
  },
  "connect-get": {
    ...usual,
    title: "Connect get",
    request: rpcGet("connect", "{n}"),
    driver: goLoad,
    must: 1.2,
    aim: 2,
  },
  // These two check each driver against the other, and have no target. h2load's 64 processes
  // take more processor time than one driver does, and one repeated id favours joined reads.
  "rest-get-load": { ...usual, title: "REST get, one driver", request: restGet, driver: goLoad },
  "grpc-same-id": { ...usual, title: "gRPC get, one repeated id", request: rpcGet("grpc", 1) },
  single: { ...usual, title: "REST get, one in flight", request: restGet, inFlight: 1, mostP50: 2 },
  list: { ...usual, title: "list of 50", request: list, must: 0.8, aim: 1.2 },
  call: {
    ...usual,
    title: "CallExternal",
    service: "caller",
    request: call,
    sides: ["product", "go", "logs", "traces"],
    must: 1,
    aim: 2,
  },
  create: { ...usual, title: "create user", request: create, driver: goLoad, must: 0.8, aim: 1.5 },
};
