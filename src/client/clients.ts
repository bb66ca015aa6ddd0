import { type Client, createClient, type Interceptor, type Transport } from "@connectrpc/connect";
import {
  createConnectTransport,
  createGrpcTransport,
  createGrpcWebTransport,
} from "@connectrpc/connect-node";
import { CallerService } from "../gen/caller/v1/caller_pb.js";
import { UserService } from "../gen/user/v1/user_pb.js";

export type UserClient = Client<typeof UserService>;
export type CallerClient = Client<typeof CallerService>;

export interface ClientOptions {
  /** The service, or the gateway if this machine is in its INTERNAL_CIDRS. */
  readonly baseUrl: string;
  /** Default `connect`. `grpc` runs on HTTP/2, the others on HTTP/1.1. */
  readonly protocol?: "connect" | "grpc" | "grpc-web";
  /** The deadline of each call that sets none, streams included. Default: no deadline. */
  readonly defaultTimeoutMs?: number;
  readonly interceptors?: Interceptor[];
}

export function createUserClient(options: ClientOptions): UserClient {
  return createClient(UserService, transportOf(options));
}

export function createCallerClient(options: ClientOptions): CallerClient {
  return createClient(CallerService, transportOf(options));
}

function transportOf({ protocol = "connect", ...options }: ClientOptions): Transport {
  // gRPC tools take "localhost:8080". Without this check, that would fail obscurely at the first call.
  if (!/^https?:\/\//i.test(options.baseUrl) || !URL.canParse(options.baseUrl)) {
    throw new TypeError("baseUrl takes an http or https URL, such as http://127.0.0.1:8080");
  }
  switch (protocol) {
    case "connect":
      return createConnectTransport({ ...options, httpVersion: "1.1" });
    case "grpc":
      return createGrpcTransport(options);
    case "grpc-web":
      return createGrpcWebTransport({ ...options, httpVersion: "1.1" });
    default:
      throw new TypeError("protocol takes connect, grpc or grpc-web");
  }
}
