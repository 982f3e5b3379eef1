// node provider.js PORT WAY_BACK [silent|stale]. Its development pages take any name as the subject, with any password.
// A silent provider gives no auth_time, and a stale one gives that of a sign-in long ago.
import Provider from "oidc-provider";

const [port, wayBack, manner] = process.argv.slice(2);
const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [{ client_id: "caraway", client_secret: "secret-for-tests", redirect_uris: [wayBack] }],
  pkce: { required: () => true },
});
if (manner) {
  const issue = provider.IdToken.prototype.issue;
  provider.IdToken.prototype.issue = function (...given) {
    this.available.auth_time = manner === "stale" ? Math.floor(Date.now() / 1000) - 3600 : undefined;
    return issue.apply(this, given);
  };
}
// Those pages would fetch a font from the internet.
provider.use(async (context, next) => {
  await next();
  if (typeof context.body === "string") context.body = context.body.replace(/@import url\(.*?\);/g, "");
});
provider.listen(port, "127.0.0.1");
