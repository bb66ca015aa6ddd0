import { UserService } from "twotier/client";
import { defineService, setting } from "twotier/server";
import { createOrders } from "./domain.js";
import { PaymentService } from "./gen/payments/v1/payments_pb.js";
import { OrderService } from "./gen/shop/v1/orders_pb.js";
import { createOrderStore } from "./store.js";

export default defineService({
  name: "orders",
  service: OrderService,
  migrations: new URL("../migrations", import.meta.url),
  idempotency: true,
  // `client` reads this too. Declaring it here is what makes the ledger optional.
  settings: { PAYMENT_SERVICE_URL: { type: setting.text("the ledger's URL") } },
  create: ({ database, once, settings, client }) =>
    createOrders({
      store: createOrderStore(database),
      once,
      users: client(UserService),
      payments: settings.PAYMENT_SERVICE_URL ? client(PaymentService) : undefined,
    }),
});
