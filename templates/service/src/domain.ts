import {
  type Api,
  applyMask,
  checkEtag,
  DomainError,
  type Once,
  pageSizeOf,
  readPageToken,
  toPage,
} from "twotier/server";
import { __Item__Schema, __Item__Service } from "./gen/__items__/v1/__items___pb.js";
import type { Row, Store } from "./store.js";

// 18 digits always fit PostgreSQL's bigint.
const ID = /^[1-9]\d{0,17}$/;

// A request reaches these methods only if it passes the proto's buf.validate rules.
export function createApi(store: Store, once: Once): Api<typeof __Item__Service> {
  return {
    create__Item__: (request, context) =>
      once(__Item__Service.method.create__Item__, request, context, async (transaction) => {
        const [row] = await store.insert(transaction, request.__itemKey__?.title ?? "");
        return row;
      }),
    get__Item__: ({ id }) => one(id, store.get),
    async list__Items__({ pageSize, pageToken }) {
      const size = pageSizeOf(pageSize);
      const after = readPageToken("__name__", pageToken, ID) ?? "0";
      const page = toPage(await store.list(after, size + 1), size, "__name__", ({ id }) => id);
      return { __itemsKey__: page.rows, nextPageToken: page.nextPageToken };
    },
    update__Item__: ({ __itemKey__: given, updateMask }) =>
      store.transaction(async (transaction) => {
        const current = await one(given?.id ?? "", (id) => store.lock(transaction, id));
        checkEtag(given?.etag, current.etag);
        const { title } = applyMask(__Item__Schema, current, given, updateMask);
        const [row] = await store.update(transaction, current.id, title);
        return row;
      }),
    delete__Item__: ({ id, etag }) =>
      store.transaction(async (transaction) => {
        const current = await one(id, (id) => store.lock(transaction, id));
        checkEtag(etag, current.etag);
        await store.delete(transaction, id);
        return {};
      }),
  };
}

async function one(id: string, find: (id: string) => Promise<Row[]>): Promise<Row> {
  const [row] = ID.test(id) ? await find(id) : [];
  if (row === undefined)
    throw new DomainError("not_found", "__ITEM___NOT_FOUND", "__item__ not found");
  return row;
}
