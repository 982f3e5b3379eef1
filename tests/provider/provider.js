// node provider.js PORT WAY_BACK. Its development pages take any name as the subject, with any password.
import Provider from "oidc-provider";

const [port, wayBack] = process.argv.slice(2);
const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [{ client_id: "caraway", client_secret: "secret-for-tests", redirect_uris: [wayBack] }],
  pkce: { required: () => true },
});
// Those pages would fetch a font from the internet.
provider.use(async (context, next) => {
  await next();
  if (typeof context.body === "string") context.body = context.body.replace(/@import url\(.*?\);/g, "");
});
provider.listen(port, "127.0.0.1");
