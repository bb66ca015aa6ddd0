/** `twotier/client`: typed RPC clients and the generated messages. It loads no server code. */
export { Code, ConnectError } from "@connectrpc/connect";
export * from "../gen/caller/v1/caller_pb.js";
export * from "../gen/user/v1/user_pb.js";
export * from "./clients.js";
export * from "./errors.js";
