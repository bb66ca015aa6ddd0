import { create, toBinary } from "@bufbuild/protobuf";
import { ConnectError } from "@connectrpc/connect";
import { toConnectError } from "../core/error-mapping.js";
import { DomainError } from "../core/errors.js";

/* gRPC carries an error in headers. One that is too large breaks the call, and its code is lost. */

// The gRPC clients for Java and C start to reject headers at 8 KiB. This leaves room for the other
// headers.
const USUAL_LIMIT_BYTES = 7000;
// Node sends no header block over 64 KiB. Base64 makes these a third longer.
const MAX_DETAIL_BYTES = 36_000;
const MAX_MESSAGE_BYTES = 500;
const MAX_PROBLEM_PART_BYTES = 200;

type Detail = ConnectError["details"][number];

/**
 * Returns the error for a gRPC client. Its texts are truncated if they would not fit in the
 * headers.
 */
export function toGrpcError(cause: DomainError): ConnectError {
  const whole = toConnectError(cause);
  if (headerBytesOf(whole) <= USUAL_LIMIT_BYTES) return whole;
  const { rawMessage, code, metadata, details } =
    cause.original ?? toConnectError(withShortTexts(cause));
  const error = new ConnectError(cut(rawMessage, MAX_MESSAGE_BYTES), code, metadata);
  let room = MAX_DETAIL_BYTES;
  error.details = details.filter((detail) => {
    const bytes = bytesOf(detail);
    if (bytes > room) return false;
    room -= bytes;
    return true;
  });
  return error;
}

/**
 * Estimates the size in headers. The message is sent twice: percent-encoded, and in base64 with the
 * details.
 */
function headerBytesOf({ rawMessage, details }: ConnectError): number {
  const message = rawMessage.toWellFormed();
  const status = details.reduce((sum, detail) => sum + bytesOf(detail), Buffer.byteLength(message));
  return encodeURIComponent(message).length + (details.length > 0 ? (status * 4) / 3 : 0);
}

function bytesOf(detail: Detail): number {
  const [type, bytes] =
    "desc" in detail
      ? [detail.desc.typeName, toBinary(detail.desc, create(detail.desc, detail.value))]
      : [detail.type, detail.value];
  return `type.googleapis.com/${type}`.length + bytes.length;
}

function withShortTexts(error: DomainError): DomainError {
  const { code, reason, httpStatus, retryAfterSeconds } = error;
  const details = error.details.map(({ field, message }) => ({
    field: cut(field, MAX_PROBLEM_PART_BYTES),
    message: cut(message, MAX_PROBLEM_PART_BYTES),
  }));
  const message = cut(error.message, MAX_MESSAGE_BYTES);
  return new DomainError(code, reason, message, { details, httpStatus, retryAfterSeconds });
}

function cut(text: string, maxBytes: number): string {
  const { read } = new TextEncoder().encodeInto(text, new Uint8Array(maxBytes));
  return read === text.length ? text : `${text.slice(0, read)}…`;
}
