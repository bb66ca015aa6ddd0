// A site to monitor, and a webhook that prints what it receives.
import { createServer } from "node:http";
import { text } from "node:stream/consumers";

let isUp = true;
createServer(async (request, response) => {
  if (request.url === "/webhook") console.log(await text(request));
  else if (request.url === "/toggle") isUp = !isUp;
  else if (!isUp) response.statusCode = 503;
  response.end(isUp ? "up\n" : "down\n");
}).listen(process.env.PORT ?? 9000, "127.0.0.1");
