import type { OutgoingHttpHeaders } from "node:http";
import type { DescMethod } from "@bufbuild/protobuf";
import type { Scope } from "../domain/scopes.js";

/** A message's fields under their TypeScript names. */
export type Fields = Record<string, unknown>;

/**
 * How one RPC appears in REST. Fields are named as in the proto. Handlers, the index page and the
 * OpenAPI document are all made from these entries.
 */
export interface Route {
  readonly method: "GET" | "POST" | "PUT" | "PATCH" | "DELETE";
  /** `{name}` stands for the request field of that name. */
  readonly path: string;
  readonly rpc: DescMethod;
  readonly summary: string;
  /** What the gateway demands of a credential. */
  readonly scope: Scope;
  /** Request fields read from the query string. */
  readonly query?: readonly string[];
  /** Request fields read from the JSON body. */
  readonly body?: readonly string[];
  /** Body keys that are accepted and ignored, so that a fetched resource can be sent back. */
  readonly readOnly?: readonly string[];
  /** For a merge patch: the field mask that is filled with the keys of the body. */
  readonly maskField?: string;
  /** Request fields read from headers, by header name. */
  readonly headers?: Readonly<Record<string, string>>;
  /** Default 200. */
  readonly status?: 201 | 204;
  /** The response field that is the whole reply; by default the response itself is. */
  readonly replyField?: string;
  /** Error statuses to document beyond those that follow from the rest of this entry. */
  readonly errors?: readonly number[];
  /** Headers that depend on the reply. */
  readonly replyHeaders?: (reply: Fields) => OutgoingHttpHeaders;
}

export function pathFieldsOf({ path }: Route): string[] {
  return [...path.matchAll(/\{(\w+)\}/g)].map(([, name = ""]) => name);
}
