import {
  type Api,
  DomainError,
  invalidInput,
  pageSizeOf,
  readPageToken,
  toPage,
} from "twotier/server";
import type { __Item__Service } from "./gen/__items__/v1/__items___pb.js";
import type { Row, Store } from "./store.js";

// 18 digits always fit PostgreSQL's bigint.
const ID = /^[1-9]\d{0,17}$/;

export function createApi(store: Store): Api<typeof __Item__Service> {
  return {
    create__Item__: async (request) => (await store.insert(titleOf(request.__itemKey__?.title)))[0],
    get__Item__: ({ id }) => one(id, store.get),
    async list__Items__({ pageSize, pageToken }) {
      const size = pageSizeOf(pageSize);
      const after = readPageToken("__name__", pageToken, ID) ?? "0";
      const page = toPage(await store.list(after, size + 1), size, "__name__", ({ id }) => id);
      return { __itemsKey__: page.rows, nextPageToken: page.nextPageToken };
    },
    async update__Item__({ __itemKey__: given, updateMask }) {
      const paths = updateMask?.paths ?? (given?.title ? ["title"] : []);
      if (paths.some((path) => path !== "title"))
        throw invalidInput({ field: "update_mask", message: "takes only title" });
      const title = paths.includes("title") ? titleOf(given?.title) : undefined;
      return one(given?.id ?? "", (id) => store.update(id, title));
    },
    delete__Item__: ({ id }) => one(id, store.delete).then(() => ({})),
  };
}

async function one(id: string, find: (id: string) => Promise<Row[]>): Promise<Row> {
  const [row] = ID.test(id) ? await find(id) : [];
  if (row === undefined)
    throw new DomainError("not_found", "__ITEM___NOT_FOUND", "__item__ not found");
  return row;
}

function titleOf(given: string = ""): string {
  const title = given.trim();
  if (/^\P{Cc}{1,200}$/u.test(title)) return title;
  throw invalidInput({ field: "title", message: "takes 1 to 200 characters on one line" });
}
