# make.sh defines the macros, and has laid the files out in "tree".
Name: %{command}
Version: %{command_version}
Release: %{revision}
Summary: %{headline}
License: Apache-2.0
Group: System/Monitoring
Packager: %{maintainer}
%if "%{role}" == "server"
Requires(post): shadow-utils
%endif
%if "%{role}" != ""
Requires(post): coreutils
%endif

%description
%{paragraph}

%prep

%build

%install
cp -a "%{tree}/." "%{buildroot}"

%if "%{role}" != ""
# As is the custom with RPM, the administrator's presets decide if it is enabled, and nothing starts it.
%post
%{preparation}
if [ "$1" = 1 ]; then
    systemctl --no-reload preset %{name}.service >/dev/null 2>&1 || :
fi

%preun
if [ "$1" = 0 ]; then
    systemctl --no-reload disable --now %{name}.service >/dev/null 2>&1 || :
fi

%postun
systemctl daemon-reload >/dev/null 2>&1 || :
if [ "$1" != 0 ]; then
    systemctl try-restart %{name}.service >/dev/null 2>&1 || :
fi
%endif

%files
%defattr(-,root,root,-)
/usr/bin/%{name}
/usr/share/%{name}
/usr/share/bash-completion/completions/%{name}
/usr/share/fish/vendor_completions.d/%{name}.fish
/usr/share/zsh/site-functions/_%{name}
%doc /usr/share/doc/%{name}
%doc /usr/share/man/man1/*
%license /usr/share/licenses/%{name}
%if "%{role}" != ""
/usr/lib/systemd/system/%{name}.service
%endif

%changelog
* %{date} %{maintainer} - %{version}-%{release}
- Build execproof %{version}.
