"""Recognising files that hold keys and passwords, which a model would learn and could repeat."""

import re

_NAME = re.compile(
    r"(.*\.)?env(\.(local|dev|development|prod|production|staging))?|id_(rsa|dsa|ecdsa|ed25519)"
    r"|.*\.(pem|key|ppk|p12|pfx|jks|keystore|kdbx|tfvars|tfstate)"
    r"|(.*[._-])?(secrets?|credentials?|passwords)(\.(json|ya?ml|toml|ini|cfg))?"
    r"|(passwords|credentials)\.(txt|csv)",
    re.IGNORECASE,
)
# Private keys, and the tokens of AWS, GitHub, GitLab, Google, Hugging Face, Slack, Stripe and model providers.
_KEY = re.compile(
    r"-----BEGIN [A-Z ]*PRIVATE KEY[A-Z ]*-----(?s:.){0,200}?[A-Za-z0-9+/]{40}|PuTTY-User-Key-File-\d"
    r"|\b(AKIA(?!\w*EXAMPLE)[A-Z0-9]{16}\b|gh[pousr]_[A-Za-z0-9]{36}|github_pat_\w{50}|glpat-[\w-]{20}"
    r"|AIza[\w-]{35}|hf_[A-Za-z]{34}\b|xox[abpr]-\d{8}|sk_live_\w{20}|sk-(ant|proj)-[\w-]{40})"
)
# A value without a digit, or with dots or stars for a part, is taken for a placeholder or a variable.
_PASSWORD = re.compile(
    r"""(password|passwd|secret|(secret|api|access)[_-]?key|(auth|access|api)[_-]?token)["']?[ \t]*[:=][ \t]*"""
    r"""(?!\S{0,20}(\.\.\.|\*\*\*))"""
    r"""(["'](?=[^"'\s]{0,200}\d)[^"'\s${<]{8,200}["']|(?=\S{0,200}\d)[\w!@#%+/=-]{8,200}\r?$)"""
    r"|://\w+:(?=[^\s@]{0,200}\d)[^\s@/${<]{6,200}@",
    re.IGNORECASE | re.MULTILINE,
)


def is_named_as_secret(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


def line_of_secret(text: str, is_code: bool) -> int | None:
    """The line of a private key or an access token, or in source code also of a password."""
    found = _KEY.search(text)
    if is_code and not found:
        found = _PASSWORD.search(text)
    if found:
        return 1 + text.count("\n", 0, found.start())
    return None
