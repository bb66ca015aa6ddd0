import { CallerService } from "../gen/caller/v1/caller_pb.js";
import type { Route } from "./route.js";

const rpc = CallerService.method;

export const callRoutes: readonly Route[] = [
  {
    method: "POST",
    path: "/api/v1/calls",
    rpc: rpc.callExternal,
    summary: "Fetch a URL and log the call",
    scope: "calls:write",
    body: ["url"],
    errors: [502, 504],
  },
  {
    method: "GET",
    path: "/api/v1/calls",
    rpc: rpc.listCalls,
    summary: "List logged calls",
    scope: "calls:read",
    query: ["page_size", "page_token", "host", "status_code", "failed", "since", "until"],
  },
  {
    method: "GET",
    path: "/api/v1/calls/{id}",
    rpc: rpc.getCall,
    summary: "Read a logged call",
    scope: "calls:read",
    replyField: "call",
  },
];
