from types import SimpleNamespace

import trustme


def make_certificates(folder, *hosts):
    """An authority, a server's certificate, a client's, and a client's from another authority."""
    authority, files = trustme.CA(), SimpleNamespace(ca=str(folder / "ca.pem"))
    authority.cert_pem.write_to_path(files.ca)
    issued = {
        "server": authority.issue_cert("127.0.0.1", "localhost", *hosts),
        "client": authority.issue_cert("client.example"),
        "stranger": trustme.CA().issue_cert("client.example"),
    }
    for name, certificate in issued.items():
        setattr(files, name, str(folder / f"{name}.pem"))
        setattr(files, f"{name}_key", str(folder / f"{name}.key"))
        certificate.cert_chain_pems[0].write_to_path(getattr(files, name))
        certificate.private_key_pem.write_to_path(getattr(files, f"{name}_key"))
    return files
