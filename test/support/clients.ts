import { type DescMethod, type DescService, fromJson, toJson } from "@bufbuild/protobuf";
import { Code, ConnectError, createClient, type Transport } from "@connectrpc/connect";
import {
  createConnectTransport,
  createGrpcTransport,
  createGrpcWebTransport,
} from "@connectrpc/connect-node";
import { CallerService } from "../../src/gen/caller/v1/caller_pb.js";
import { BadRequestSchema, ErrorInfoSchema } from "../../src/gen/google/rpc/error_details_pb.js";
import { UserService } from "../../src/gen/user/v1/user_pb.js";
import { ask, eventsOf } from "./http.js";

// biome-ignore lint/suspicious/noExplicitAny: requests and replies are free-form JSON here
type Json = any;

/** What a client was told, in a form that both tiers share. `status` is a number or an RPC code's name. */
export class Refusal extends Error {
  constructor(
    readonly status: number | string,
    readonly reason: string | undefined,
    readonly fields: string[],
    message: string,
  ) {
    super(message);
  }
}

/** Calls an RPC by name with snake_case JSON, on any protocol, and gives the reply as REST spells it. */
export interface Client {
  readonly isRest: boolean;
  call(rpc: string, request?: Json): Promise<Json>;
  watch(resumeToken: string, signal: AbortSignal): AsyncIterable<Json>;
}

export interface Urls {
  user: string;
  caller: string;
}

export const transports = {
  "Connect JSON": (baseUrl: string) =>
    createConnectTransport({ baseUrl, httpVersion: "1.1", useBinaryFormat: false }),
  "Connect binary": (baseUrl: string) => createConnectTransport({ baseUrl, httpVersion: "2" }),
  gRPC: (baseUrl: string) => createGrpcTransport({ baseUrl }),
  "gRPC-Web": (baseUrl: string) => createGrpcWebTransport({ baseUrl, httpVersion: "1.1" }),
};

export function rpcClient(
  urls: Urls,
  connect: (baseUrl: string) => Transport,
  headers: Record<string, string> = {},
): Client {
  const bind = (service: DescService, url: string) => {
    const client: Json = createClient(service, connect(url));
    return service.methods.map(
      (method) => [method.name, { method, send: client[method.localName] }] as const,
    );
  };
  const methods = Object.fromEntries([
    ...bind(UserService, urls.user),
    ...bind(CallerService, urls.caller),
  ]);
  return {
    isRest: false,
    async call(rpc, request = {}) {
      const { method, send } = methods[rpc];
      return asRest(
        method,
        await send(fromJson(method.input, request), { headers }).catch(rethrow),
      );
    },
    async *watch(resumeToken, signal) {
      const { method, send } = methods.WatchUsers;
      try {
        for await (const message of send({ resumeToken }, { signal, headers }))
          yield asRest(method, message);
      } catch (error) {
        if (!signal.aborted) rethrow(error);
      }
    },
  };
}

function asRest(method: DescMethod, message: Json) {
  const json = toJson(method.output, message, {
    useProtoFieldName: true,
    alwaysEmitImplicit: true,
  });
  return JSON.parse(JSON.stringify(json), (key, value) => {
    if (key.endsWith("_at")) return Number(value);
    return key === "type" ? value.replace("EVENT_TYPE_", "").toLowerCase() : value;
  });
}

function rethrow(cause: unknown): never {
  const error = ConnectError.from(cause);
  const fields = error
    .findDetails(BadRequestSchema)
    .flatMap((detail) => detail.fieldViolations.map(({ field }) => field));
  throw new Refusal(
    Code[error.code],
    error.findDetails(ErrorInfoSchema)[0]?.reason,
    fields,
    error.rawMessage,
  );
}

/** Written from the manual, apart from the product's route table, so that it checks that table. */
export function restClient(urls: Urls, auth: Record<string, string> = {}): Client {
  const refuse = (status: number, body: Json) =>
    new Refusal(
      status,
      body.reason,
      body.details.map(({ field }: Json) => field),
      body.message,
    );

  async function exchange(
    expected: number | number[],
    method: string,
    path: string,
    body?: Json,
    headers: Json = {},
  ) {
    const given = Object.fromEntries(Object.entries<string>(headers).filter(([, value]) => value));
    const base = path.startsWith("calls") ? urls.caller : urls.user;
    const reply = await ask(base, `/api/v1/${path}`, {
      method,
      body,
      headers: { ...auth, ...given },
    });
    if (![expected].flat().includes(reply.status)) throw refuse(reply.status, reply.json);
    return reply;
  }
  const send = async (...args: Parameters<typeof exchange>) => (await exchange(...args)).json;
  const user = (id: string) => `users/${encodeURIComponent(id)}`;
  const ifMatch = (etag?: string) => ({ "if-match": etag && `"${etag}"` });

  const calls: Record<string, (request: Json) => Promise<Json>> = {
    CreateUser: async ({ request_id, ...body }) => ({
      user: await send(201, "POST", "users", body, { "idempotency-key": request_id }),
    }),
    GetUser: async ({ id }) => ({ user: await send(200, "GET", user(id)) }),
    async UpdateUser({ id, etag, update_mask, ...body }) {
      if (update_mask === undefined)
        return { user: await send(200, "PUT", user(id), body, ifMatch(etag)) };
      const keys = update_mask.replace("fullName", "full_name").split(",");
      const patch = Object.fromEntries(keys.map((key: string) => [key, body[key] ?? null]));
      return { user: await send(200, "PATCH", user(id), patch, ifMatch(etag)) };
    },
    DeleteUser: ({ id, etag }) =>
      send(204, "DELETE", user(id), undefined, ifMatch(etag)).then(() => ({ success: true })),
    ListUsers: (query) => send(200, "GET", `users?${new URLSearchParams(query)}`),
    BatchGetUsers: ({ ids }) => send(200, "GET", `users/batch?${new URLSearchParams({ ids })}`),
    async SignUp(body) {
      const { status, json } = await exchange([200, 201], "POST", "users/me", body);
      return { user: json, created: status === 201 };
    },
    GetMe: async () => ({ user: await send(200, "GET", "users/me") }),
    UpdateMe: async ({ etag, ...body }) => ({
      user: await send(200, "PATCH", "users/me", body, ifMatch(etag)),
    }),
    DeleteMe: ({ etag }) =>
      send(204, "DELETE", "users/me", undefined, ifMatch(etag)).then(() => ({})),
    CallExternal: (body) => send(200, "POST", "calls", body),
    ListCalls: (query) => send(200, "GET", `calls?${new URLSearchParams(query)}`),
    GetCall: async ({ id }) => ({ call: await send(200, "GET", `calls/${id}`) }),
  };

  return {
    isRest: true,
    call: (rpc, request = {}) => calls[rpc](request),
    async *watch(resumeToken, signal) {
      try {
        const response = await fetch(`${urls.user}/api/v1/users/events`, {
          headers: { ...auth, "last-event-id": resumeToken },
          signal,
        });
        if (!response.ok) throw refuse(response.status, await response.json());
        for await (const { event, data } of eventsOf(response)) {
          if (event === "error") throw refuse(response.status, data);
          yield data;
        }
      } catch (error) {
        if (!signal.aborted) throw error;
      }
    },
  };
}

/** Every way in: each protocol on the services, and REST and each RPC protocol through the gateway. */
export function allClients(stack: {
  user: { url: string };
  caller: { url: string };
  gateway: { url: string };
  auth: Record<string, string>;
}) {
  const direct = { user: stack.user.url, caller: stack.caller.url };
  const at = (url: string) => ({ user: url, caller: url });
  const clients: Record<string, Client> = {
    REST: restClient(direct),
    "REST through the gateway": restClient(at(stack.gateway.url), stack.auth),
  };
  for (const [name, connect] of Object.entries(transports)) {
    clients[name] = rpcClient(direct, connect);
    clients[`${name} through the gateway`] = rpcClient(
      at(stack.gateway.url + (name === "gRPC" ? "" : "/rpc")),
      connect,
    );
  }
  return clients;
}

/** A client that sends a person's token to a gateway with PUBLIC_RPC. `name` is one of `clientNames`. */
export function personalClient(name: string, gatewayUrl: string, auth: Record<string, string>) {
  const urls = { user: gatewayUrl, caller: gatewayUrl };
  const connect = transports[name.replace(" through the gateway", "")];
  return connect === undefined ? restClient(urls, auth) : rpcClient(urls, connect, auth);
}

export const clientNames = ["REST", ...Object.keys(transports)].flatMap((name) => [
  name,
  `${name} through the gateway`,
]);

/** The refusal that a call ends in. */
export async function refusalOf(call: Promise<unknown>): Promise<Refusal> {
  const outcome = await call.catch((error) => error);
  if (outcome instanceof Refusal) return outcome;
  throw outcome instanceof Error ? outcome : new Error(`not refused: ${JSON.stringify(outcome)}`);
}
