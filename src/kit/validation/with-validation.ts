import type { DescService } from "@bufbuild/protobuf";
import { operationOf, type UnaryOperation } from "../core/api.js";
import { holdsRules } from "./declared.js";

/**
 * Wraps an Api so that each request must pass its `buf.validate` rules first. Methods without rules
 * stay as they are, and a service without any does not load the validator.
 */
export async function withValidation(service: DescService, api: object): Promise<object> {
  const checked = service.methods.filter(({ input }) => holdsRules(input));
  if (checked.length === 0) return api;
  const { createRequestValidators } = await import("./requests.js");
  const validatorOf = createRequestValidators(service);

  const operations = service.methods.map((method): [string, UnaryOperation] => {
    const operation = operationOf<UnaryOperation>(api, method);
    if (!checked.includes(method)) return [method.localName, operation];
    const validate = validatorOf(method);
    async function* validateEach(requests: object): AsyncIterable<object> {
      for await (const request of requests as AsyncIterable<object>) yield validate(request);
    }
    const takesStream = ["client_streaming", "bidi_streaming"].includes(method.methodKind);
    const pass = takesStream ? validateEach : validate;
    return [method.localName, (request, context) => operation(pass(request), context)];
  });
  return Object.fromEntries(operations);
}
