import type { OutgoingHttpHeaders } from "node:http";
import { UserService } from "../gen/user/v1/user_pb.js";
import type { Fields, Route } from "./route.js";

const rpc = UserService.method;
const userBody = {
  body: ["username", "email", "full_name"],
  readOnly: ["id", "created_at", "updated_at", "etag"],
  errors: [409],
};
const userReply = { replyField: "user", replyHeaders: cacheHeaders };

function cacheHeaders(user: Fields): OutgoingHttpHeaders {
  return { etag: `"${user.etag}"`, "cache-control": "private, no-cache" };
}

export const userRoutes: readonly Route[] = [
  {
    method: "POST",
    path: "/api/v1/users",
    rpc: rpc.createUser,
    summary: "Create a user",
    scope: "users:write",
    ...userBody,
    headers: { "Idempotency-Key": "request_id" },
    status: 201,
    errors: [404, 409],
    replyField: "user",
    replyHeaders: (user) => ({ ...cacheHeaders(user), location: `/api/v1/users/${user.id}` }),
  },
  {
    method: "GET",
    path: "/api/v1/users",
    rpc: rpc.listUsers,
    summary: "List, look up or search users",
    scope: "users:read",
    query: ["page_size", "page_token", "username", "email", "query"],
  },
  {
    method: "GET",
    path: "/api/v1/users/{id}",
    rpc: rpc.getUser,
    summary: "Read a user",
    scope: "users:read",
    ...userReply,
  },
  {
    method: "PUT",
    path: "/api/v1/users/{id}",
    rpc: rpc.updateUser,
    summary: "Update a user; a missing or empty field stays",
    scope: "users:write",
    ...userBody,
    headers: { "If-Match": "etag" },
    ...userReply,
  },
  {
    method: "PATCH",
    path: "/api/v1/users/{id}",
    rpc: rpc.updateUser,
    summary: "Patch a user; null or an empty string clears the full name",
    scope: "users:write",
    ...userBody,
    maskField: "update_mask",
    headers: { "If-Match": "etag" },
    ...userReply,
  },
  {
    method: "DELETE",
    path: "/api/v1/users/{id}",
    rpc: rpc.deleteUser,
    summary: "Delete a user",
    scope: "users:write",
    headers: { "If-Match": "etag" },
    status: 204,
  },
  {
    method: "GET",
    path: "/api/v1/users/batch",
    rpc: rpc.batchGetUsers,
    summary: "Read many users",
    scope: "users:read",
    query: ["ids"],
  },
  {
    method: "GET",
    path: "/api/v1/users/events",
    rpc: rpc.watchUsers,
    summary: "Follow changes as Server-Sent Events",
    scope: "users:read",
    query: ["resume_token"],
    headers: { "Last-Event-ID": "resume_token" },
    errors: [410],
  },
];
