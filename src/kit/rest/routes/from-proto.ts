import {
  type DescField,
  type DescMessage,
  type DescMethod,
  type DescService,
  getOption,
  hasOption,
  ScalarType,
} from "@bufbuild/protobuf";
import { isWrapperDesc } from "@bufbuild/protobuf/wkt";
import { http } from "../../../gen/google/api/annotations_pb.js";
import type { HttpRule } from "../../../gen/google/api/http_pb.js";
import { Access, compact_json, type Rest, rest } from "../../../gen/twotier/v1/options_pb.js";
import { repliesWithStream } from "../../core/api.js";
import { typesOf } from "../../core/descriptors.js";
import { StartupError } from "../../core/errors.js";
import { isWellFormedScope, type MethodAccess } from "../../core/scopes.js";
import {
  type FieldPath,
  fieldNamed,
  isHttpBody,
  isMask,
  isOrdinary,
  isTextLike,
  nestedMessageOf,
  textField,
} from "./fields.js";
import { type JsonForm, type Route, rpcNameOf } from "./route.js";
import { parseTemplate, type Template, TemplateError } from "./template.js";

/** The reason why one binding cannot be served. The message follows the method's name. */
class InvalidBindingError extends Error {}

/**
 * A service's REST routes, from `google.api.http`. A binding that cannot be served throws a
 * StartupError that names its method. With `onSkip`, it is reported there and left out instead.
 */
export function routesOf(
  service: DescService,
  onSkip?: (rpc: DescMethod, message: string) => void,
): Route[] {
  const isCompact = getOption(service.file, compact_json);
  const form = { isCompact, isCamel: false, types: typesOf(service) };
  return service.methods.flatMap((rpc) => {
    if (!hasOption(rpc, http)) return [];
    const rule = getOption(rpc, http);
    return [rule, ...rule.additionalBindings].flatMap((binding, index) => {
      try {
        return routeOf(rpc, binding, index, form);
      } catch (error) {
        if (!(error instanceof InvalidBindingError || error instanceof TemplateError)) throw error;
        const subject = error instanceof TemplateError ? "its path " : "";
        const problem = `${subject}${error.message}`.replace(/\p{Cc}/gu, " ");
        const message = `${rpcNameOf(rpc)} cannot be served as REST: ${problem}`;
        if (onSkip === undefined) throw new StartupError(message);
        onSkip(rpc, message);
        return [];
      }
    });
  });
}

function routeOf(rpc: DescMethod, rule: HttpRule, index: number, form: JsonForm): Route {
  const { pattern } = rule;
  if (pattern.case === undefined) throw new InvalidBindingError("a binding has no method and path");
  const [method, path] =
    pattern.case === "custom"
      ? [pattern.value.kind.toUpperCase(), pattern.value.path]
      : [pattern.case.toUpperCase(), pattern.value];
  if (!/^([A-Z-]+|\*)$/.test(method))
    throw new InvalidBindingError(`"${method}" is no HTTP method`);
  if (index > 0 && rule.additionalBindings.length > 0)
    throw new InvalidBindingError("additional_bindings cannot be nested");
  if (rule.body !== "" && (method === "GET" || method === "HEAD"))
    throw new InvalidBindingError(`a ${method} has no body`);

  const template = parseTemplate(path);
  const body = bodyOf(rpc.input, rule, template);
  const replyField = topField(rpc.output, rule.responseBody, "response_body");
  const options = getOption(rpc, rest);
  const status = options.status || 200;
  if (!(repliesWithStream(rpc) ? [200] : [200, 201, 202, 204]).includes(status))
    throw new InvalidBindingError(
      "its status takes 200, 201, 202 or 204, and only 200 for a stream",
    );
  const createdField = topField(rpc.output, options.createdField, "created_field");
  const isBool = createdField?.fieldKind === "scalar" && createdField.scalar === ScalarType.BOOL;
  if (createdField !== undefined && (!isBool || status !== 201))
    throw new InvalidBindingError(
      "its created_field takes a bool field of the response, and the status 201",
    );
  const access = accessOf(options, rpc.parent, method);
  if (options.errors.some((error) => error.status < 400 || error.status > 599))
    throw new InvalidBindingError("an error's status takes 400 to 599");

  const { input } = rpc;
  const mask = fieldNamed(input, "update_mask");
  // A resource that is posted to a collection has no version yet, so If-Match does not fill its
  // `etag`.
  const isCreate =
    method === "POST" && template.verb === "" && typeof template.segments.at(-1) === "string";
  const hasRawBody = isHttpBody(body === "*" ? input : nestedMessageOf(body));
  const reply = replyField === undefined ? rpc.output : nestedMessageOf(replyField);
  const isPatch = method === "PATCH" && body !== undefined && !hasRawBody;
  const compactReserved = ["etag", "request_id", "update_mask"];
  return {
    rpc,
    index,
    method,
    path,
    template,
    pathFields: template.variables.map((variable) => ({
      ...variable,
      fields: pathField(input, variable.fieldPath),
    })),
    body,
    hasRawBody,
    takesStream: rpc.methodKind === "client_streaming" || rpc.methodKind === "bidi_streaming",
    replyField,
    reply,
    hasRawReply: isHttpBody(reply),
    headerFields: headerFieldsOf(rpc, method, body === "*" || isCreate ? undefined : body),
    maskField: isPatch && isMask(mask) ? mask : undefined,
    allowsEmptyMask: form.types.getExtension(rest.typeName) !== undefined,
    reserved: new Set(
      input.fields.filter(({ name }) => form.isCompact && compactReserved.includes(name)),
    ),
    form,
    access,
    status,
    createdField,
    summary: options.summary[index],
    errors: options.errors,
  };
}

function bodyOf(input: DescMessage, rule: HttpRule, { variables }: Template): Route["body"] {
  // In JSON a wrapper is its one field, and the other well-known types show no fields at all.
  if (isWrapperDesc(input) && rule.body === "*") return input.fields[0];
  if (!isWrapperDesc(input) && !isOrdinary(input) && (rule.body !== "*" || variables.length > 0))
    throw new InvalidBindingError(
      `a ${input.typeName} needs the body "*" and a path without fields`,
    );
  return rule.body === "*" ? "*" : topField(input, rule.body, "body");
}

function headerFieldsOf(
  { input, methodKind }: DescMethod,
  method: string,
  body: DescField | undefined,
): Route["headerFields"] {
  const top = (name: string): FieldPath | undefined => {
    const field = textField(input, name);
    return field && [field];
  };
  const inResource = textField(nestedMessageOf(body), "etag");
  return {
    "If-Match":
      method === "GET" ? undefined : (top("etag") ?? (body && inResource && [body, inResource])),
    "Idempotency-Key": top("request_id"),
    "Last-Event-ID": methodKind === "server_streaming" ? top("resume_token") : undefined,
  };
}

function topField(message: DescMessage, name: string, key: string): DescField | undefined {
  const field = fieldNamed(message, name);
  if (name === "" || field !== undefined) return field;
  throw new InvalidBindingError(
    `its ${key} names "${name}", which is no field of ${message.typeName}`,
  );
}

function pathField(input: DescMessage, dotted: string): FieldPath {
  const path: DescField[] = [];
  for (const name of dotted.split(".")) {
    const field = fieldNamed(path.length === 0 ? input : nestedMessageOf(path.at(-1)), name);
    if (field === undefined)
      throw new InvalidBindingError(
        `its path names ${dotted}, which is no field of ${input.typeName}`,
      );
    path.push(field);
  }
  const { fieldKind, message } = path.at(-1) as DescField;
  if (fieldKind === "list" || fieldKind === "map" || (message && !isTextLike(message)))
    throw new InvalidBindingError(
      `its path names ${dotted}, and cannot hold a list, a map or a message`,
    );
  return path;
}

function accessOf(options: Rest, service: DescService, method: string): MethodAccess {
  if (options.access === Access.UNSPECIFIED) {
    const scope = options.scope || defaultScope(service, method);
    if (isWellFormedScope(scope) && scope !== "*") return { scope };
    throw new InvalidBindingError("its scope takes a name such as orders:read");
  }
  if (options.scope !== "")
    throw new InvalidBindingError("it sets both a scope and an access; keep one");
  if (options.access === Access.SIGNED_IN) return "signed-in";
  if (options.access === Access.PUBLIC) return "anyone";
  throw new InvalidBindingError(
    `its access is ${options.access}, which this version does not know`,
  );
}

/**
 * Derives a route's scope from its proto package. In `shop.v1`, for example, GET and HEAD need
 * `shop:read`, and other methods need `shop:write`.
 */
function defaultScope(service: DescService, method: string): string {
  const name = service.file.proto.package.replace(/(^|\.)v\d+[a-z\d]*$/, "");
  const isRead = method === "GET" || method === "HEAD";
  return `${name || service.name.toLowerCase()}:${isRead ? "read" : "write"}`;
}
