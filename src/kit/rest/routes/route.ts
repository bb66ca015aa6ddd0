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
  /** The message types that an `Any` can hold. */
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
  /** The index of this binding among the RPC's bindings. */
  readonly index: number;
  /** The HTTP method in upper case, or `*` for any method. */
  readonly method: string;
  /** The path template as it is written in the proto. */
  readonly path: string;
  readonly template: Template;
  readonly pathFields: readonly PathField[];
  /** The request field that the body fills, or `*` if the body is the whole request. */
  readonly body: DescField | "*" | undefined;
  /** Whether the body is a `google.api.HttpBody`: raw bytes, not JSON. */
  readonly hasRawBody: boolean;
  /** Whether the RPC takes a stream of requests. The body then holds any number of messages. */
  readonly takesStream: boolean;
  /** The field that `response_body` names. The reply is then only that field. */
  readonly replyField: DescField | undefined;
  /** The reply's message type. It is undefined if `replyField` is a list, a map or a scalar. */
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
   * that imports twotier's options. Many other back ends read an empty mask as "every field".
   */
  readonly allowsEmptyMask: boolean;
  /** Request fields that neither the query nor a `*` body may set. */
  readonly reserved: ReadonlySet<DescField>;
  readonly form: JsonForm;
  /** What the gateway requires of the client's credential. */
  readonly access: MethodAccess;
  readonly status: number;
  /**
   * The response's bool field that `created_field` names. If it is false, the status is 200 instead
   * of 201.
   */
  readonly createdField: DescField | undefined;
  readonly summary: string | undefined;
  readonly errors: readonly { readonly status: number; readonly description: string }[];
}

/** Switches one service's routes to camel-case keys. The compact form keeps the proto's names. */
export function withCamelNames(routes: readonly Route[]): readonly Route[] {
  const [first] = routes;
  if (first === undefined || first.form.isCompact) return routes;
  const form = { ...first.form, isCamel: true };
  return routes.map((route) => ({ ...route, form }));
}

/** Returns a name such as `shop.v1.OrderService/GetOrder`. */
export function rpcNameOf(rpc: DescMethod): string {
  return `${rpc.parent.typeName}/${rpc.name}`;
}
