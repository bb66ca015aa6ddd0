import type { UpdateUserRequest } from "../../../gen/user/v1/user_pb.js";
import {
  type DomainError,
  invalidInput,
  type Plain,
  pageSizeOf,
  readPageToken,
  toPage,
} from "../../../kit/index.js";
import type { UserApi } from "./api.js";
import { createOnce } from "./create-once.js";
import { staleEtag, userExists, userNotFound } from "./errors.js";
import { cleanFields, protoNameOf, type UserField, userFields } from "./fields.js";
import { filterOf } from "./filter.js";
import { fold } from "./fold.js";
import { publicIdOf, STORED_ID, storedIdOf, toUser, versionsIn } from "./identity.js";
import type { MeApi } from "./me.js";
import type { UserRecord, UserStore } from "./store.js";

const MAX_BATCH = 1000;

/** The rules of the user service, for both tiers. */
export function createUsers(
  store: UserStore,
  watchUsers: UserApi["watchUsers"],
): Omit<UserApi, keyof MeApi> {
  /** Returns the error for a write that changed no row: a stale etag or a missing user. */
  async function missed(id: string, versions: number[] | undefined): Promise<DomainError> {
    return versions !== undefined && (await store.get(id)) ? staleEtag() : userNotFound();
  }

  /**
   * An update that names no field is only a read. It creates no event and does not change the etag.
   */
  async function unchanged(
    id: string,
    versions: number[] | undefined,
  ): Promise<UserRecord | undefined> {
    const record = await store.get(id);
    return record && versions?.includes(record.version) !== false ? record : undefined;
  }

  return {
    async createUser(request, context) {
      const texts = cleanFields(userFields, request);
      const result = await (request.requestId === ""
        ? store.create(texts)
        : createOnce(store, texts, request.requestId, context.principal, context.auth?.issuer));
      if ("taken" in result) throw userExists(result);
      return { user: toUser(result) };
    },

    async getUser(request) {
      const record = await store.get(requireId(request.id));
      if (record === undefined) throw userNotFound();
      return { user: toUser(record) };
    },

    async updateUser(request) {
      const id = requireId(request.id);
      const versions = versionsIn(request.etag, id);
      const fields = fieldsToChange(request);
      const result = await (fields.length > 0
        ? store.update(id, cleanFields(fields, request), versions)
        : unchanged(id, versions));
      if (result === undefined) throw await missed(id, versions);
      if ("taken" in result) throw userExists(result);
      return { user: toUser(result) };
    },

    async deleteUser(request) {
      const id = requireId(request.id);
      const versions = versionsIn(request.etag, id);
      if (!(await store.delete(id, versions))) throw await missed(id, versions);
      return { success: true };
    },

    async listUsers(request) {
      const filter = filterOf(request);
      // Page tokens that clients hold depend on this text, so a new filter must not appear in it
      // unless it is set.
      const scope = JSON.stringify(["users", filter]);
      const size = pageSizeOf(request.pageSize);
      const after = readPageToken(scope, request.pageToken, STORED_ID) ?? "0";
      let records = await store.list(filter, after, size + 1);
      // In a URL, the + of tam+x@example.com arrives as a space.
      if (records.length === 0 && request.email.includes(" ")) {
        const email = fold(request.email.replaceAll(" ", "+"));
        records = await store.list({ ...filter, email }, after, size + 1);
      }
      const page = toPage(records, size, scope, ({ id }) => id);
      return { users: page.rows.map(toUser), nextPageToken: page.nextPageToken };
    },

    async batchGetUsers({ ids }) {
      if (ids.length > MAX_BATCH)
        throw invalidInput({ field: "ids", message: `must be at most ${MAX_BATCH} ids` });
      const records = await store.getMany(ids.flatMap((id) => storedIdOf(id) ?? []));
      const found = new Map(records.map((record) => [publicIdOf(record.id), toUser(record)]));
      return {
        users: ids.flatMap((id) => found.get(id) ?? []),
        missingIds: ids.filter((id) => !found.has(id)),
      };
    },

    watchUsers,
  };
}

function requireId(publicId: string): string {
  const id = storedIdOf(publicId);
  if (id === undefined) throw userNotFound();
  return id;
}

function fieldsToChange(request: Plain<UpdateUserRequest>): readonly UserField[] {
  const paths = request.updateMask?.paths ?? [];
  if (paths.length === 0) return userFields.filter((field) => request[field].trim() !== "");
  const known = ["*", ...Object.values(protoNameOf)];
  const unknown = paths.find((path) => !known.includes(path));
  if (unknown !== undefined) {
    const shown = unknown.slice(0, 100).toWellFormed();
    throw invalidInput({
      field: "update_mask",
      message: `names "${shown}"; it takes ${known.join(", ")}`,
    });
  }
  return userFields.filter((field) => paths.includes("*") || paths.includes(protoNameOf[field]));
}
