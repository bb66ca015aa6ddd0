import { create, createRegistry, fromBinary, type JsonObject, toBinary } from "@bufbuild/protobuf";
import type { ConnectError } from "@connectrpc/connect";
import {
  ErrorInfoSchema,
  file_google_rpc_error_details,
} from "../../../gen/google/rpc/error_details_pb.js";
import type { DomainError } from "../../core/errors.js";
import { isOrdinary } from "../routes/fields.js";
import type { JsonForm } from "../routes/route.js";
import { messageWriter } from "./json-writer.js";

const STANDARD_TYPES = createRegistry(file_google_rpc_error_details);
// The error shape shows these in other ways, except for DebugInfo, which holds a stack trace.
const NOT_LISTED =
  /^google\.rpc\.(BadRequest|PreconditionFailure|QuotaFailure|RetryInfo|DebugInfo|ErrorInfo)$/;

type Detail = ConnectError["details"][number];

/**
 * Returns a function that gives an error's `domain`, `metadata` and `other_details`. Only an error
 * that came from a ConnectError has them.
 */
export function errorDescriber(form: JsonForm): (error: DomainError) => object {
  return ({ original, httpStatus }) => {
    // Like the message of a 500, its details may hold SQL or a stack trace.
    if (original === undefined || httpStatus === 500) return {};
    const [info] = original.findDetails(ErrorInfoSchema);
    const others = original.details.filter((detail) => !NOT_LISTED.test(typeNameOf(detail)));
    return {
      domain: info?.domain,
      metadata: info?.metadata,
      other_details: others.length === 0 ? undefined : others.map((detail) => jsonOf(detail, form)),
    };
  };
}

function typeNameOf(detail: Detail): string {
  return "desc" in detail ? detail.desc.typeName : detail.type;
}

/**
 * Formats a detail as protobuf's JSON formats an `Any`. A detail that cannot be decoded is shown as
 * base64.
 */
function jsonOf(detail: Detail, form: JsonForm): JsonObject {
  const name = typeNameOf(detail);
  const type = { "@type": `type.googleapis.com/${name}` };
  const desc =
    "desc" in detail
      ? detail.desc
      : (STANDARD_TYPES.getMessage(name) ?? form.types.getMessage(name));
  const bytes =
    "desc" in detail ? toBinary(detail.desc, create(detail.desc, detail.value)) : detail.value;
  const encoded = { ...type, value: Buffer.from(bytes).toString("base64") };
  if (desc === undefined) return encoded;
  try {
    const value = JSON.parse(messageWriter(desc, form)(fromBinary(desc, bytes)));
    return isOrdinary(desc) ? { ...type, ...value } : { ...type, value };
  } catch {
    return encoded;
  }
}
