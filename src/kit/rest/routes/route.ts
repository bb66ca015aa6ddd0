import type { DescField, DescMessage, DescMethod, Registry } from "@bufbuild/protobuf";
import type { MethodAccess } from "../../core/scopes.js";
import type { FieldPath } from "./fields.js";
import type { Template, Variable } from "./template.js";

/** How a service's messages look in JSON. */
export interface JsonForm {
  /** The proto's `compact_json` option. */
  readonly isCompact: boolean;
  /** Whether replies use each field's `json_name`, as `REST_JSON_NAMES=camel` asks. */
  readonly isCamel: boolean;
  /** What an `Any` can hold. */
  readonly types: Registry;
}

/** The key that a field has in replies and in OpenAPI. Requests may use either spelling. */
export function jsonKeyOf(field: DescField, { isCamel }: JsonForm): string {
  return isCamel ? field.jsonName : field.name;
}

export interface PathField extends Variable {
  readonly fields: FieldPath;
}

/** One binding of an RPC in REST. Handlers, the index page and OpenAPI are all made from these. */
export interface Route {
  readonly rpc: DescMethod;
  /** Its place among the RPC's bindings, from 0. */
  readonly index: number;
  /** In upper case, or `*` for any. */
  readonly method: string;
  /** The template as the proto has it. */
  readonly path: string;
  readonly template: Template;
  readonly pathFields: readonly PathField[];
  /** The request field that the body is; `*` if it is the request itself. */
  readonly body: DescField | "*" | undefined;
  /** Whether the body is a `google.api.HttpBody`: raw bytes, not JSON. */
  readonly hasRawBody: boolean;
  /** Whether the RPC takes a stream of requests. The body then holds any number of messages. */
  readonly takesStream: boolean;
  /** The response field that is the whole reply, if the response itself is not. */
  readonly replyField: DescField | undefined;
  /** The message that the reply shows, unless `replyField` is a list, a map or a scalar. */
  readonly reply: DescMessage | undefined;
  /** Whether the reply is a `google.api.HttpBody`: raw bytes, not JSON or Server-Sent Events. */
  readonly hasRawReply: boolean;
  /** The request fields that headers fill, by the header's name. */
  readonly headerFields: Readonly<
    Partial<Record<"If-Match" | "Idempotency-Key" | "Last-Event-ID", FieldPath>>
  >;
  /** The request's `update_mask`, on a PATCH. */
  readonly maskField: DescField | undefined;
  /**
   * Whether a PATCH with nothing to change is sent with an empty mask. That is true for a service
   * that uses twotier's options. Many other back ends read an empty mask as "every field".
   */
  readonly allowsEmptyMask: boolean;
  /** Request fields that neither the query nor a `*` body may set. */
  readonly reserved: ReadonlySet<DescField>;
  readonly form: JsonForm;
  /** What the gateway demands of a credential. */
  readonly access: MethodAccess;
  readonly status: number;
  /** The response's bool field that is false when a 201 route found its resource, and so answers 200. */
  readonly createdField: DescField | undefined;
  readonly summary: string | undefined;
  readonly errors: readonly { readonly status: number; readonly description: string }[];
}

/** One service's routes with camel-case keys. The compact form keeps the proto's names. */
export function withCamelNames(routes: readonly Route[]): readonly Route[] {
  const [first] = routes;
  if (first === undefined || first.form.isCompact) return routes;
  const form = { ...first.form, isCamel: true };
  return routes.map((route) => ({ ...route, form }));
}

/** `shop.v1.OrderService/GetOrder`. */
export function rpcNameOf(rpc: DescMethod): string {
  return `${rpc.parent.typeName}/${rpc.name}`;
}
