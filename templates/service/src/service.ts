import { defineService } from "twotier/server";
import { createApi } from "./domain.js";
import { __Item__Service } from "./gen/__items__/v1/__items___pb.js";
import { createStore } from "./store.js";

export default defineService({
  name: "__name__",
  service: __Item__Service,
  migrations: new URL("../migrations", import.meta.url),
  idempotency: true,
  create: ({ database, once }) => createApi(createStore(database), once),
});
