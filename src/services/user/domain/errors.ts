import { DomainError } from "../../../kit/index.js";
import type { Taken } from "./store.js";

export function userNotFound(): DomainError {
  return new DomainError("not_found", "USER_NOT_FOUND", "user not found");
}

export function userExists({ taken }: Taken): DomainError {
  const details = taken.map((field) => ({ field, message: "is taken" }));
  return new DomainError("already_exists", "USER_EXISTS", "user already exists", { details });
}

export function staleEtag(): DomainError {
  return new DomainError("aborted", "ETAG_MISMATCH", "the user has changed", {
    details: [{ field: "etag", message: "is not the current one; read the user again" }],
    httpStatus: 412,
  });
}
