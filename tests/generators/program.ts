// An integrator's program. It is compiled against the generated types, and not run.
import createClient from "openapi-fetch";
import type { paths } from "./caraway.js";

const client = createClient<paths>();
const path = { trial: "t" };

export async function enrol(): Promise<string | null | undefined> {
  // Fields with a default may be left out.
  const body = { id: "P-1", covariates: { age: 54, sex: "female" } };
  const { data, error } = await client.POST("/v1/trials/{trial}/patients", { params: { path }, body });
  return error ? error.code : data.arm;
}

export async function respond(): Promise<void> {
  const route = "/v1/trials/{trial}/responses";
  await client.POST(route, { params: { path }, body: { patient: "P-1", value: 12, event: true } });
  await client.POST(route, { params: { path }, body: { patient: "P-1", outcome: "pain", value: 3, event: 0 } });
  // @ts-expect-error: a response needs its value.
  await client.POST(route, { params: { path }, body: { patient: "P-1" } });
  await client.PUT("/v1/trials/{trial}/patients/{id}/response", {
    params: { path: { ...path, id: "P-1" } },
    body: { value: null, reason: "Another patient's" },
  });
}

export async function enrolled(): Promise<number | undefined> {
  const { data } = await client.GET("/v1/trials/{trial}/report", { params: { path } });
  return data?.enrolled;
}
